// One page of the list of sessions. The server searches and sorts, by the address after the #.

import { html } from "./dom.js";

const UNITS = [
  [86400, "d"],
  [3600, "h"],
  [60, "min"],
  [1, "s"],
];
const ACTIVE_SECONDS = 5;
const COLUMNS = {
  name: "Name",
  answer: "Answer",
  state: "State",
  observations: "Observations",
  change: "Last change",
};
const BADGES = {
  failed: "Unavailable",
  unknown: "Not yet known",
  empty: "No data yet",
  doubted: "Not trusted",
  clear: "Trusted",
};

export const count = (number) => number.toLocaleString("en");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const note = (text) => text && html("div", { class: "note" }, text);
const badge = (kind, text, more = {}) => html("span", { class: `badge ${kind}`, ...more }, text);

export function address(place) {
  return `#${new URLSearchParams(Object.entries(place).filter(([, value]) => value))}`;
}

export function link(place, text, attributes = {}) {
  return html("a", { href: address(place), ...attributes }, text);
}

export function pageLinks(place, page, pages) {
  return html("nav", { class: "pages" }, [
    html("span", {}, [page > 1 && link({ ...place, page: page - 1 }, "← Previous page")]),
    pages > 1 && note(`Page ${count(page)} of ${count(pages)}`),
    html("span", {}, [page < pages && link({ ...place, page: page + 1 }, "Next page →")]),
  ]);
}

function lastChange(idle) {
  if (idle < ACTIVE_SECONDS) return html("td", { class: "active" }, "just now");
  const [seconds, unit] = UNITS.find(([length]) => idle >= length);
  return html("td", {}, `${Math.floor(idle / seconds)} ${unit} ago`);
}

function value([name, text]) {
  return html("span", {}, [html("span", { class: "note" }, name), html("span", {}, text)]);
}

function badges({ state, behind, ambiguous, warnings, done }) {
  return html("div", { class: "badges" }, [
    ...warnings.map(([code, headline]) => badge("warned", code, { title: headline })),
    BADGES[state] && badge(state, BADGES[state]),
    ambiguous && badge("ambiguous", "Ambiguous"),
    behind && badge("behind", `Behind by ${counted(behind, "observation")}`),
    done && badge(state === "clear" ? "clear" : "done", done.split(":")[0], { title: done }),
  ]);
}

function row(session) {
  const { name, subject, label, model, state, values, observations, idle } = session;
  return html("tr", {}, [
    html("td", {}, [link({ session: name }, name), ...[subject, label, model].map(note)]),
    html("td", {}, [html("div", { class: state === "clear" ? "values trusted" : "values" }, values.map(value)), note(session.note)]),
    html("td", {}, [badges(session), note(session.problem)]),
    html("td", {}, observations),
    lastChange(idle),
  ]);
}

function heading([column, text], { search, sort }) {
  const order = { [column]: "ascending", [`-${column}`]: "descending" }[sort || "name"];
  const next = order === "ascending" ? `-${column}` : column;
  const attributes = { scope: "col", "aria-sort": order ?? "none" };
  return html("th", attributes, [link({ search, sort: next }, text)]);
}

export function listView({ sessions, total, found, page, pages, tally, ambiguous, done }, place) {
  const headings = Object.entries(COLUMNS).map((column) => heading(column, place));
  const nothing = total
    ? "No session matches."
    : "No sessions yet. One appears here as soon as a client creates it.";
  const content = found
    ? html("table", {}, [
        html("thead", {}, [html("tr", {}, headings)]),
        html("tbody", {}, sessions.map(row)),
      ])
    : html("p", { class: "note" }, nothing);
  const only = (kind, text) =>
    link({ search: `is:${kind}`, sort: place.sort }, text, { class: `badge ${kind}` });
  const unsearched = place.search && tally.some(([state]) => state === "unknown");
  return [
    html("div", { class: "badges tally" }, [
      link({ sort: place.sort }, counted(total, "session")),
      ...tally.map(([state, text]) => only(state, text)),
      ambiguous && only("ambiguous", `${count(ambiguous)} ambiguous`),
      done && only("done", `${count(done)} done`),
      place.search && html("span", {}, `${count(found)} found`),
      unsearched && note("A search cannot find warnings that are not yet known."),
    ]),
    html("section", { class: "card sessions" }, [content]),
    pageLinks(place, page, pages),
  ];
}
