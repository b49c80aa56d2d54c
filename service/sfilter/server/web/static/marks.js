// The marks of sfilter/plots/chart.py as SVG. Positions run from 0 to STEPS across a panel.

import { svg } from "./dom.js";

export const STEPS = 10000;
export const PIXELS_PER_POINT = 4 / 3;
export const LETTER_WIDTH = 6.4;

// Dots in one path do not darken each other, so a cloud is dealt out over several.
const LAYERS = 8;
const ANCHORS = { left: "start", center: "middle", right: "end" };
const SHAPES = {
  circle: (r) => `m${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0z`,
  triangle: (r) => `m0 ${-r}l${r} ${2 * r}h${-2 * r}z`,
  square: (r) => `m${-r} ${-r}h${2 * r}v${2 * r}h${-2 * r}z`,
  cross(r) {
    const h = r / 2;
    const arms = [[h, -h], [h, h], [-h, h], [h, h], [-h, h], [-h, -h]];
    return `m0 ${-h}l${[...arms, ...arms.map(([x, y]) => [-x, -y])].join(" ")}z`;
  },
};

const across = (at, box) => (at / STEPS) * box.width;
const down = (at, box) => (1 - at / STEPS) * box.height;

function points(x, y, box) {
  return x.map((at, index) => `${across(at, box).toFixed(1)} ${down(y[index], box).toFixed(1)}`);
}

function stroke(d, { width, opacity = 1, dashed }) {
  const pen = { "stroke-width": width * PIXELS_PER_POINT, "stroke-opacity": opacity };
  return [svg("path", { class: dashed ? "stroke dashed" : "stroke", d, ...pen })];
}

/** Text, squeezed if it would be wider than `room`. */
export function fitted(content, room, attributes) {
  const squeeze = (content.length + content.includes("%") / 2) * LETTER_WIDTH > room;
  const fit = squeeze ? { textLength: room, lengthAdjust: "spacingAndGlyphs" } : {};
  return svg("text", { ...attributes, ...fit }, content);
}

const KINDS = {
  line: (mark, box) => stroke(`M${points(mark.x, mark.y, box).join("L")}`, mark),

  segments(mark, box) {
    const moves = points(mark.x, mark.y, box).map((at, index) => (index % 2 ? "L" : "M") + at);
    return stroke(moves.join(""), mark);
  },

  dots({ x, y, shape, size, room, outlined, opacity = 1 }, box) {
    const pixels = Math.min(size * PIXELS_PER_POINT, room * box.width);
    const outline = SHAPES[shape](Math.round(pixels * 50) / 100);
    const layers = new Array(Math.min(x.length, opacity < 1 ? LAYERS : 1)).fill("");
    points(x, y, box).forEach((at, index) => {
      layers[index % layers.length] += `M${at}${outline}`;
    });
    const edge = outlined ? { class: "edged", "stroke-width": Math.min(1.2, pixels / 9) } : {};
    return layers.map((d) => svg("path", { d, "fill-opacity": opacity, ...edge }));
  },

  // A fill over all the outlines leaves the outline of the union.
  area({ x, y, outlined, opacity = 1 }, box) {
    const d = x.map((row, index) => `M${points(row, y[index], box).join("L")}z`).join("");
    return [
      outlined && svg("path", { class: "boundary", d }),
      svg("path", { d, "fill-opacity": opacity }),
    ];
  },

  // One path for each shade, however many cells there are.
  cells({ x, y, shades, palette }, box) {
    const sides = x.map((at) => across(at, box).toFixed(1));
    const floors = y.map((at) => down(at, box).toFixed(1));
    const paths = palette.map(() => "");
    shades.forEach((row, up) => {
      for (let start = 0, stop = 1; start < row.length; stop += 1) {
        if (row[stop] === row[start]) continue;
        const run = `M${sides[start]} ${floors[up]}H${sides[stop]}V${floors[up + 1]}H${sides[start]}z`;
        if (row[start] >= 0) paths[row[start]] += run;
        start = stop;
      }
    });
    return paths.map((d, shade) => d && svg("path", { d, fill: palette[shade] }));
  },

  label({ x, y, text, align, shift: [right, up], bold, room }, box) {
    const place = {
      x: across(x, box) + right * PIXELS_PER_POINT,
      y: down(y, box) - up * PIXELS_PER_POINT + 4,
      "text-anchor": ANCHORS[align],
    };
    return [fitted(text, room * box.width, { class: bold ? "word bold" : "word", ...place })];
  },
};

export function drawMark(mark, box) {
  const look = { class: `${mark.kind}-mark ${mark.color ?? ""}`, fill: "currentColor" };
  return svg("g", look, KINDS[mark.kind](mark, box));
}
