// Follow the address after the #, and say how the connection stands.

import { update } from "./dom.js";
import { listView } from "./list.js";
import { sessionView } from "./session.js";
import { setToken, watch } from "./watch.js";

const BEHIND_SECONDS = 5;
const LEAST_WIDTH = 200;
const STATES = {
  live: "Live",
  waiting: "Loading",
  locked: "Locked",
  missing: "Not found",
  failed: "Server error",
  unreachable: "Offline",
};

const main = document.querySelector("main");
const byId = (id) => document.getElementById(id);

let stopWatching = () => {};
let view = null;
let shown = null;

function draw() {
  update(main, shown ? view(shown, Math.max(main.clientWidth, LEAST_WIDTH)) : []);
}

function problemOf({ state, error }) {
  const old = shown ? " What you see may be out of date." : "";
  if (state === "unreachable") return `The server cannot be reached; trying again.${old}`;
  if (state === "failed") return `The server could not answer: ${error}.${old}`;
  return state === "missing" ? "There is no such session. It may have been deleted." : "";
}

function say(node, text) {
  // A screen reader would repeat text that is set again.
  if (node.textContent !== text) node.textContent = text;
  node.hidden = !text;
}

function report(answer) {
  const { state, body, age } = answer;
  const gone = state === "locked" || state === "missing";
  if (body || gone) {
    shown = gone ? null : body;
    draw();
  }
  const behind = age >= BEHIND_SECONDS;
  document.body.dataset.state = behind ? "waiting" : state;
  say(byId("status"), behind ? `${age} s behind, to spare the loop` : STATES[state]);
  say(byId("problem"), problemOf(answer));
  byId("sign-in").hidden = state !== "locked";
  if (state === "locked") {
    setToken(null);
    byId("refused").hidden = !answer.refused;
    byId("token").focus();
  }
}

function open() {
  stopWatching();
  const place = new URLSearchParams(location.hash.slice(1));
  const name = place.get("session");
  const after = place.get("after") ?? "";
  document.title = name ? `${name} · sfilter` : "sfilter";
  view = name ? sessionView : (page) => listView(page, after);
  shown = null;
  draw();
  report({ state: "waiting" });
  const url = name
    ? `api/session?${new URLSearchParams({ name })}`
    : `api/sessions?${new URLSearchParams({ after })}`;
  stopWatching = watch(url, report);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  byId("token").value = "";
  open();
});
addEventListener("hashchange", open);
addEventListener("resize", draw);
open();
