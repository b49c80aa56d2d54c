// One page of the table of calibrations.

import { html, table } from "./dom.js";
import { count, counted, link, note, pageLinks } from "./list.js";

const HEADINGS = ["Subject", "Name", "Value", "Status", "Measured", "Due", "Session"];
const TONES = {
  good: "clear",
  overdue: "warned",
  unfinished: "doubted",
  untrusted: "failed",
  pending: "unknown",
  unreadable: "failed",
};

function cells({ value, trusted, times: [measured, due], session }, status) {
  return [
    html("td", { class: trusted ? "value trusted" : "value" }, value),
    html("td", {}, [status]),
    html("td", { "data-name": "Measured" }, measured),
    html("td", { "data-name": "Due" }, due),
    html("td", {}, [link({ session }, session)]),
  ];
}

function rows(line) {
  const { subject, name, status, said, earlier } = line;
  const badge = html("span", { class: `badge ${TONES[status]}` }, said);
  const own = [html("th", { scope: "row" }, subject), html("td", {}, name), ...cells(line, badge)];
  if (!earlier) return [own];
  return [own, [html("td", { class: "earlier", colspan: 2 }), ...cells(earlier, note(earlier.asEarlier))]];
}

export function calibrationsView({ lines, total, found, page, pages, tally }, place) {
  const nothing = total
    ? "No calibration matches."
    : "No calibrations yet. A session appears here once it has rows and a subject in its spec.";
  const counts = tally.map(([status, number]) =>
    link({ ...place, search: status }, `${count(number)} ${status}`, { class: `badge ${TONES[status]}` }),
  );
  return [
    html("div", { class: "badges tally" }, [
      link({ view: place.view }, counted(total, "calibration")),
      ...counts,
      place.search && html("span", {}, `${count(found)} found`),
    ]),
    html("section", { class: "card calibrations" }, [
      found ? table(HEADINGS, lines.flatMap(rows)) : html("p", { class: "note" }, nothing),
    ]),
    pageLinks(place, page, pages),
  ];
}
