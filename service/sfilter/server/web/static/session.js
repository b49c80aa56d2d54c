// One session: its goal and verdict, its data and fit, and then the rest.

import { chartCards } from "./chart.js";
import { html, svg, table } from "./dom.js";

const BAR_WIDTH = 56;
// In pixels, and generous: the card's padding with the first column and a bar, a letter, and a gap.
const FIXED_WIDTH = 186;
const LETTER_WIDTH = 9;
const CELL_GAP = 16;

function fact([name, value]) {
  return html("div", {}, [html("dt", {}, name), html("dd", {}, value)]);
}

function verdictBox({ trusted, text, values, notes }) {
  return html("div", { class: trusted ? "verdict trusted" : "verdict" }, [
    html("dl", { class: "headline" }, values.map(fact)),
    html("strong", {}, text),
    ...notes.map((note) => html("p", {}, note)),
  ]);
}

function warning({ code, headline, message }) {
  // Lines to paste follow a blank one. Apart, they stay selected while the figures above change.
  const [prose, ...blocks] = message.split("\n\n");
  return html("div", { class: "warning" }, [
    html("strong", {}, headline),
    html("code", {}, code),
    html("p", {}, prose),
    ...blocks.map((lines) => html("pre", {}, lines)),
  ]);
}

function answerRow({ letter, color, weight, cells: [percent, ...cells] }, columns) {
  const bar = svg("svg", { class: "bar", width: BAR_WIDTH, height: 8, "aria-hidden": true }, [
    svg("rect", { class: color, width: weight * BAR_WIDTH, height: 8, fill: "currentColor" }),
  ]);
  return [
    html("th", { scope: "row" }, [html("i", { class: `spot ${color}` }), html("b", {}, letter)]),
    html("td", {}, [bar, html("span", {}, percent)]),
    ...cells.map((text, index) => html("td", { "data-name": columns[index + 1] }, text)),
  ];
}

function tableWidth(columns, rows) {
  const longest = (name, index) => Math.max(name.length, ...rows.map((r) => r.cells[index].length));
  return columns.map(longest).reduce((sum, n) => sum + n * LETTER_WIDTH + CELL_GAP, FIXED_WIDTH);
}

/** A table that scrolled sideways would show part of a number, so a wide one is stacked. */
function answersCard({ columns, rows, note }, width) {
  const stacked = tableWidth(columns, rows) > width;
  return html("section", { class: stacked ? "card answers stacked" : "card answers" }, [
    html("h2", {}, "Answers"),
    html("p", { class: "note" }, note),
    html("div", { class: "scrolls", tabindex: 0 }, [
      table(["Answer", ...columns], rows.map((row) => answerRow(row, columns))),
    ]),
  ]);
}

function downloadButton(running) {
  const attributes = running ? { id: "download", disabled: "" } : { id: "download" };
  return html("button", attributes, running ? "Downloading…" : "Download rows (CSV)");
}

function specCard(spec) {
  return html("section", { class: "card spec" }, [
    html("h2", {}, "Spec"),
    html("p", { class: "note" }, "With the seed in use. Defaults are left out."),
    html("pre", {}, spec),
  ]);
}

export function sessionView(session, width, { running, problem } = {}) {
  const { name, label, done, facts, verdict, warnings, answers, charts, leading, spec } = session;
  return [
    html("div", { class: "heading" }, [
      html("h1", {}, name),
      done && html("span", { class: verdict.trusted ? "badge clear" : "badge" }, done),
      downloadButton(running),
      html("p", { class: "label" }, label),
      problem && html("p", { class: "unsaved", role: "alert" }, `Nothing was saved: ${problem}.`),
    ]),
    verdictBox(verdict),
    html("div", { class: "warnings" }, warnings.map(warning)),
    html("div", { class: "charts" }, chartCards(charts.slice(0, leading), width)),
    answers ? answersCard(answers, width) : html("section", { hidden: "" }),
    html("dl", { class: "facts" }, facts.map(fact)),
    html("div", { class: "charts" }, chartCards(charts.slice(leading), width)),
    specCard(spec),
  ];
}
