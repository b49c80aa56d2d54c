// One page of the list of sessions.

import { html, table } from "./dom.js";

const UNITS = [
  [86400, "d"],
  [3600, "h"],
  [60, "min"],
  [1, "s"],
];
const ACTIVE_SECONDS = 5;

function link(place, text, attributes = {}) {
  return html("a", { href: `#${new URLSearchParams(place)}`, ...attributes }, text);
}

function lastChange(idle) {
  if (idle === null) return html("td");
  if (idle < ACTIVE_SECONDS) return html("td", { class: "active" }, "just now");
  const [seconds, unit] = UNITS.find(([length]) => idle >= length);
  return html("td", {}, `${Math.floor(idle / seconds)} ${unit} ago`);
}

function row({ name, label, model, observations, idle }) {
  return [
    html("td", {}, [link({ session: name }, name), html("div", { class: "note" }, label)]),
    html("td", {}, model),
    html("td", {}, observations),
    lastChange(idle),
  ];
}

export function listView({ sessions, more }, after) {
  const nothing = after
    ? "No more sessions."
    : "No sessions yet. One appears here as soon as a client creates it.";
  const content = sessions.length
    ? table(["Name", "Model", "Observations", "Last change"], sessions.map(row))
    : html("p", { class: "note" }, nothing);
  const pages = [
    after && link({}, "← First page"),
    more && link({ after: sessions.at(-1).name }, "Next page →", { class: "next" }),
  ];
  return [
    html("h1", {}, "Sessions"),
    html("section", { class: "card sessions" }, [content]),
    html("nav", { class: "pages" }, pages),
  ];
}
