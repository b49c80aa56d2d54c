// Fit charts and their panels to the window. The server has decided what is in them.

import { html, svg } from "./dom.js";
import { drawMark, PIXELS_PER_POINT, STEPS } from "./marks.js";
import { drawPanel, headroomOf, heightOf } from "./panel.js";

// These two match charts.css and page.css.
const GAP = 16;
const CARD_INSET = 2 * 17;
const STACK_BELOW = 760;

function swatch({ color, shape }) {
  const middle = STEPS / 2;
  const dot = { kind: "dots", x: [middle], y: [middle], room: 1 };
  const line = { kind: "line", x: [0, STEPS], y: [middle, middle], width: 1.5 };
  const [low, high] = [0.15 * STEPS, 0.85 * STEPS];
  const mark = {
    dot: { ...dot, shape: "circle", size: 4 },
    cross: { ...dot, shape, size: 6 },
    line,
    dashes: { ...line, dashed: true },
    area: { kind: "area", x: [[low, high, high, low]], y: [[low, low, high, high]], outlined: true },
  }[shape] ?? { ...dot, shape, size: 7, outlined: true };
  const box = { width: 16, height: 14 };
  return svg("svg", { ...box, "aria-hidden": true }, [drawMark({ ...mark, color }, box)]);
}

function grid({ panels, columns: most, span, height }, width) {
  if (!panels.length) return null;
  // A map and its one close-up are worth a row each on a phone.
  const plain = panels.length === 2 && panels[1].title ? 240 : 150;
  const least = panels.some((panel) => panel.strip) ? 300 : panels[0].scale ? 220 : plain;
  let columns = Math.max(1, Math.min(most, Math.floor(width / least)));
  if (span > 1 && columns === 3) columns = 2;
  // Data, fit and residual, or I, Q and the plane, stand side by side or one above the other.
  if (panels.some((panel) => panel.scale || panel.square) && columns < most) columns = columns < 3 ? 1 : 3;
  const cell = Math.floor(width / columns);
  const gutter = columns > 1 && cell > 200 ? 12 : 0;
  const size = {
    width: cell - gutter,
    height: Math.min(height * PIXELS_PER_POINT, 0.85 * cell),
    headroom: headroomOf(panels),
  };
  // A square may take the room that its neighbours have for a strip.
  size.side = columns > 1 ? heightOf({ strip: panels[0].strip }, size) - heightOf({}, size) + size.height : 320;
  // Where the first panel cannot keep its place in the row, it takes a row of its own.
  const alone = columns < most && columns > 1 && most < 6 && (span > 1 || panels.length % columns === 1);
  const first = { ...size };
  if (alone) {
    first.width = cell * columns;
    first.height = Math.min(0.75 * width, 1.5 * size.height * span);
    first.headroom = headroomOf([panels[0]]);
  } else if (columns > 1) {
    first.width = cell * span - gutter;
    first.height += (span - 1) * heightOf(panels[0], size);
  }
  const kind = alone ? "first-alone" : `span-${Math.min(span, columns)}`;
  const drawn = panels.map((panel, index) => drawPanel(panel, index ? size : first));
  return html("div", { class: `panels columns-${columns} ${kind}` }, drawn);
}

function card(chart, width, shared) {
  const keys = chart.legend.map((key) => html("li", {}, [swatch(key), html("span", {}, key.text)]));
  return html("section", { class: shared ? "card chart half" : "card chart" }, [
    html("div", { class: "top" }, [html("h2", {}, chart.title), html("ul", {}, keys)]),
    html("p", { class: "note" }, chart.note),
    grid(chart, Math.floor(width) - CARD_INSET),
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
