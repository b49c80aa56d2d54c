// Follow the address after the #, and say how the connection stands.

import { calibrationsView } from "./calibrations.js";
import { update } from "./dom.js";
import { downloadRows } from "./download.js";
import { address, listView } from "./list.js";
import { sessionView } from "./session.js";
import { setToken, watch } from "./watch.js";

const BEHIND_SECONDS = 5;
const TYPING_MS = 250;
const READING_MS = 5000;
const LEAST_WIDTH = 200;
const STATES = {
  live: "Live",
  waiting: "Loading",
  locked: "Locked",
  missing: "Not found",
  mistyped: "Bad address",
  failed: "Server error",
  unreachable: "Offline",
};
const SESSIONS = {
  heading: "Sessions",
  hint: "Name, subject, model or state",
  url: "api/sessions",
  view: listView,
};
const CALIBRATIONS = {
  heading: "Calibrations",
  hint: "Subject, name, session or status",
  url: "api/calibrations",
  view: calibrationsView,
};

const main = document.querySelector("main");
const byId = (id) => document.getElementById(id);

let stopWatching = () => {};
let view = null;
let shown = null;
// Which list is open, if any.
let list = null;
// The list as it was left for a session, to come back to.
let left = {};
let lastAddress = "";
let typing = null;
// By session: whether its rows are on their way, or why they did not come.
const downloads = new Map();

const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

function draw() {
  update(main, shown ? view(shown, Math.max(main.clientWidth, LEAST_WIDTH)) : []);
}

function problemOf({ state, error }) {
  const old = shown ? " What you see may be out of date." : "";
  if (state === "unreachable") return `The server cannot be reached; trying again.${old}`;
  if (state === "failed") return `The server could not answer: ${error}.${old}`;
  if (state === "mistyped") return `Check the address after the #. The server says: ${error}.`;
  return state === "missing" ? "There is no such session. It may be mistyped, or deleted." : "";
}

function say(node, text) {
  // A screen reader would repeat text that is set again.
  if (node.textContent !== text) node.textContent = text;
  node.hidden = !text;
}

function report(answer) {
  const { state, body, age } = answer;
  const gone = ["locked", "missing", "mistyped"].includes(state);
  if (body || gone) shown = gone ? null : body;
  // The cause of a failed download stays for as long as it may hold, or is being read.
  const name = here().session;
  const mended = state === "live" && Date.now() - downloads.get(name)?.ended > READING_MS;
  if (mended) downloads.delete(name);
  if (body || gone || mended) draw();
  const behind = age >= BEHIND_SECONDS;
  document.body.dataset.state = behind ? "waiting" : state;
  say(byId("status"), behind ? `${age} s behind, to spare the loop` : STATES[state]);
  say(byId("problem"), problemOf(answer));
  byId("finder").hidden = !list || state === "locked";
  byId("sign-in").hidden = state !== "locked";
  if (state === "locked") {
    setToken(null);
    byId("refused").hidden = !answer.refused;
    byId("token").focus();
  }
}

function open() {
  stopWatching();
  clearTimeout(typing);
  const { session: name, view: wanted, search = "", sort = "", page = "" } = here();
  const next = name ? null : wanted === "calibrations" ? CALIBRATIONS : SESSIONS;
  document.title = name ? `${name} · sfilter` : "sfilter";
  view = name
    ? (session, width) => sessionView(session, width, downloads.get(name))
    : (lines) => next.view(lines, { view: wanted, search, sort });
  // While a list is sorted or searched the old one stays, so that a heading keeps the focus.
  const turned = name || next !== list;
  if (name && list) left = { list, address: lastAddress, shown, scroll: scrollY };
  lastAddress = address(here());
  const back = turned && left.address === lastAddress;
  if (turned) shown = back ? left.shown : null;
  list = next;
  byId("sessions").href = name && left.list === SESSIONS ? left.address : "#";
  byId("heading").textContent = list?.heading ?? "";
  byId("search").placeholder = list?.hint ?? "";
  if (byId("search").value !== search) byId("search").value = search;
  draw();
  report({ state: "waiting" });
  if (turned) scrollTo(0, back ? left.scroll : 0);
  const url = name
    ? `api/session?${new URLSearchParams({ name })}`
    : `${list.url}?${new URLSearchParams({ search, sort, page })}`;
  stopWatching = watch(url, report);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  open();
});
byId("search").addEventListener("input", ({ target }) => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    location.replace(address({ view: here().view, search: target.value, sort: here().sort }));
  }, TYPING_MS);
});
main.addEventListener("click", async ({ target }) => {
  if (target.closest(".pages a")) scrollTo(0, 0);
  if (target.id !== "download") return;
  const name = here().session;
  downloads.set(name, { running: true });
  draw();
  downloads.set(name, { problem: await downloadRows(name), ended: Date.now() });
  draw();
});
history.scrollRestoration = "manual";
addEventListener("hashchange", open);
addEventListener("resize", draw);
open();
