// Fit charts and their panels to the window. The server has decided what is in them.

import { html, svg } from "./dom.js";
import { drawMark, PIXELS_PER_POINT, STEPS } from "./marks.js";
import { drawPanel, headroomOf, heightOf } from "./panel.js";

// These two match charts.css and page.css.
const GAP = 16;
const CARD_INSET = 2 * 17;
const STACK_BELOW = 760;
const OVERVIEW_SHARES = { 1: 0.5, 2: 0.42, 3: 0.36 };

function swatch({ color, shape }) {
  const middle = STEPS / 2;
  const dot = { kind: "dots", x: [middle], y: [middle], room: 1 };
  const line = { kind: "line", x: [0, STEPS], y: [middle, middle], width: 1.5 };
  const [low, high] = [0.15 * STEPS, 0.85 * STEPS];
  const mark = {
    dot: { ...dot, shape: "circle", size: 4 },
    line,
    dashes: { ...line, dashed: true },
    area: { kind: "area", x: [[low, high, high, low]], y: [[low, low, high, high]], outlined: true },
  }[shape] ?? { ...dot, shape, size: 7, outlined: true };
  const box = { width: 16, height: 14 };
  return svg("svg", { ...box, "aria-hidden": true }, [drawMark({ ...mark, color }, box)]);
}

function grid(chart, width) {
  const { panels } = chart;
  const least = panels.some((panel) => panel.strip) ? 300 : 150;
  const columns = Math.max(1, Math.min(chart.columns, Math.floor(width / least)));
  const size = {
    width: Math.floor(width / columns),
    height: Math.min(chart.height * PIXELS_PER_POINT, 0.7 * width),
    headroom: headroomOf(panels),
  };
  const height = panels.length && Math.ceil(panels.length / columns) * heightOf(panels[0], size);
  return { node: html("div", { class: "panels" }, panels.map((p) => drawPanel(p, size))), height };
}

function body(chart, width) {
  const { overview, panels } = chart;
  if (!overview) return [grid(chart, width).node];
  const beside = panels.length && width >= STACK_BELOW;
  const own = beside ? Math.floor(width * (OVERVIEW_SHARES[chart.columns] ?? 0.28)) : width;
  const rest = grid(chart, beside ? width - own - GAP : width);
  const size = { width: own, height: 0, headroom: headroomOf([overview]) };
  const room = beside ? rest.height - heightOf(overview, size) : panels.length ? 380 : 240;
  size.height = Math.min(room, own - 50);
  return [drawPanel(overview, size), rest.node];
}

function card(chart, width, shared) {
  const keys = chart.legend.map((key) => html("li", {}, [swatch(key), html("span", {}, key.text)]));
  return html("section", { class: shared ? "card chart half" : "card chart" }, [
    html("div", { class: "top" }, [html("h2", {}, chart.title), html("ul", {}, keys)]),
    html("p", { class: "note" }, chart.note),
    html("div", { class: "body" }, body(chart, Math.floor(width) - CARD_INSET - 1)),
  ]);
}

export function chartCards(charts, width) {
  const cards = [];
  for (let index = 0; index < charts.length; ) {
    const pair = charts.slice(index, index + 2);
    const shared = width >= STACK_BELOW && pair.length === 2 && !pair.some((chart) => chart.wide);
    for (const chart of shared ? pair : [pair[0]]) {
      cards.push(card(chart, shared ? (width - GAP) / 2 : width, shared));
      index += 1;
    }
  }
  return cards;
}
