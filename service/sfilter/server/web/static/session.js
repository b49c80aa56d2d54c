// One session: its facts, warnings, modes and charts.

import { chartCards } from "./chart.js";
import { html, svg, table } from "./dom.js";

const BAR_WIDTH = 56;

function fact([name, value]) {
  return html("div", {}, [html("dt", {}, name), html("dd", {}, value)]);
}

function warning({ code, headline, message }) {
  return html("div", { class: "warning" }, [
    html("strong", {}, headline),
    html("code", {}, code),
    html("p", {}, message),
  ]);
}

function modeRow({ letter, color, weight, percent, cells }) {
  const bar = svg("svg", { class: "bar", width: BAR_WIDTH, height: 8, "aria-hidden": true }, [
    svg("rect", { class: color, width: weight * BAR_WIDTH, height: 8, fill: "currentColor" }),
  ]);
  return [
    html("th", { scope: "row" }, [html("i", { class: `spot ${color}` }), html("b", {}, letter)]),
    html("td", {}, [bar, html("span", {}, percent)]),
    ...cells.map((text) => html("td", {}, text)),
  ];
}

function modesCard({ columns, rows, note }) {
  return html("section", { class: "card modes" }, [
    html("h2", {}, "Modes"),
    html("p", { class: "note" }, note),
    html("div", { class: "scrolls", tabindex: 0 }, [
      table(["Mode", "Weight", ...columns], rows.map(modeRow)),
    ]),
  ]);
}

export function sessionView({ name, label, done, facts, warnings, modes, charts }, width) {
  return [
    html("div", { class: "heading" }, [
      html("h1", {}, name),
      done && html("span", { class: "done" }, done),
      html("p", { class: "label" }, label),
    ]),
    html("dl", { class: "facts" }, facts.map(fact)),
    html("div", { class: "warnings" }, warnings.map(warning)),
    modesCard(modes),
    html("div", { class: "charts" }, chartCards(charts, width)),
  ];
}
