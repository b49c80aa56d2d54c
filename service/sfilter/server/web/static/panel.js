// One pair of axes as SVG, at its true size in pixels so that text never stretches.

import { svg } from "./dom.js";
import { drawMark, fitted, LETTER_WIDTH, STEPS } from "./marks.js";

const LINE = 15;
const BOTTOM = 50;
const RIGHT = 10;
const STRIP = 76;
const STRIP_GAP = 10;
const SCALE = 11;

export function headroomOf(panels) {
  return 8 + LINE * Math.max(0, ...panels.map((p) => p.captions.length + (p.title ? 1.2 : 0)));
}

export function heightOf(panel, { height, headroom }) {
  const beneath = (panel.strip ? STRIP + STRIP_GAP : 0) + (panel.scale ? SCALE + BOTTOM : 0);
  return headroom + height + beneath + BOTTOM;
}

/** Drop ticks evenly until their labels fit. Those of strays stay, and so does zero. */
function fitting(every, length, room) {
  const [strays, ticks] = [true, false].map((kind) => every.filter((tick) => tick[2] === kind));
  const least = (room * STEPS) / length;
  const spacing = Math.min(STEPS, ...ticks.slice(1).map(([at], index) => at - ticks[index][0]));
  const stride = Math.ceil(least / Math.max(spacing, 1));
  const zero = Math.max(0, ticks.findIndex(([, text]) => Number(text) === 0));
  const isFree = ([at]) => strays.every(([taken]) => Math.abs(at - taken) >= least);
  return [...strays, ...ticks.filter((tick, index) => (index - zero) % stride === 0 && isFree(tick))];
}

function axes({ x, y }, { width, height }, left, labelled) {
  const parts = [];
  let spines = (x.label ? `M0 ${height}H${width}` : "") + (y.label ? `M0 0V${height}` : "");
  const longest = Math.max(0, ...x.ticks.map(([, label]) => label.length));
  for (const [at, label] of fitting(x.ticks, width, longest * LETTER_WIDTH + 6)) {
    const across = (at / STEPS) * width;
    spines += `M${across} ${height}v4`;
    if (labelled) parts.push(svg("text", { class: "tick", x: across, y: height + 16 }, label));
  }
  for (const [at, label] of fitting(y.ticks, height, 13)) {
    const down = (1 - at / STEPS) * height;
    spines += `M0 ${down}h-4`;
    parts.push(svg("text", { class: "tick beside", x: -6, y: down + 4 }, label));
  }
  const turned = `translate(${12 - left} ${height / 2}) rotate(-90)`;
  const framed = x.ticks.length && y.ticks.length;
  return svg("g", {}, [
    framed && svg("rect", { class: "frame", width, height }),
    svg("path", { class: "spine", d: spines }),
    labelled && fitted(x.label, width + 2 * RIGHT, { class: "name", x: width / 2, y: height + 33 }),
    fitted(y.label, height + 24, { class: "name", transform: turned }),
    ...parts,
  ]);
}

function plot(panel, box, left, top) {
  const overhangs = (mark) => mark.kind === "label" || (mark.kind === "dots" && mark.outlined);
  const drawn = (marks) => marks.map((mark) => drawMark(mark, box));
  return svg("g", { transform: `translate(${left} ${top})` }, [
    // A nested svg clips what is in it.
    svg("svg", box, drawn(panel.marks.filter((mark) => !overhangs(mark)))),
    axes(panel, box, left, !panel.strip),
    svg("g", {}, drawn(panel.marks.filter(overhangs))),
  ]);
}

function heading({ title, accent, captions }, left, bottom, width) {
  // A long value may reach back over the y axis's labels.
  const lengths = [1.3 * title.length, ...captions.map((line) => line.length)];
  const longest = Math.max(...lengths) * LETTER_WIDTH;
  const x = Math.max(2, Math.min(left, width - longest - 5));
  const y = bottom - LINE * captions.length - 1;
  const most = Math.floor((width - x - (accent ? 13 : 0)) / (1.1 * LETTER_WIDTH));
  return svg("g", {}, [
    accent && svg("circle", { class: accent, fill: "currentColor", cx: x + 4, cy: y - 4, r: 4 }),
    svg("text", { class: "title", x: x + (accent ? 13 : 0), y }, [
      document.createTextNode(title.length > most ? `${title.slice(0, most - 1)}…` : title),
      title.length > most && svg("title", {}, title),
    ]),
    ...captions.map((line, index) =>
      fitted(line, width - x - 4, { class: "caption", x, y: y + 1 + LINE * (index + 1) }),
    ),
  ]);
}

export function drawPanel(panel, size) {
  const { width, headroom } = size;
  const ticks = [...panel.y.ticks, ...(panel.strip?.y.ticks ?? [])];
  const digits = Math.max(3, ...ticks.map(([, label]) => label.length));
  const bare = panel.y.label || panel.x.label ? 22 : 6;
  const left = panel.y.ticks.length ? 26 + Math.round(digits * LETTER_WIDTH) : bare;
  const height = size.height + (panel.x.label ? 0 : BOTTOM - 10);
  const box = { width: width - left - RIGHT, height };
  if (panel.square) box.width = box.height = Math.min(box.width, size.side);
  const about = panel.x.label && `${panel.y.label || "Density"} against ${panel.x.label}`;
  const name = [panel.title, ...panel.captions, about].filter(Boolean).join(", ") || "Diagram";
  const whole = { class: "panel", width, height: heightOf(panel, panel.square ? { headroom, height: box.height } : size) };
  return svg("svg", { ...whole, role: "img", "aria-label": name }, [
    heading(panel, left, headroom - 6, width),
    plot(panel, box, left, headroom),
    panel.strip && plot(panel.strip, { ...box, height: STRIP }, left, headroom + height + STRIP_GAP),
    panel.scale && plot(panel.scale, { ...box, height: SCALE }, left, headroom + height + BOTTOM),
  ]);
}
