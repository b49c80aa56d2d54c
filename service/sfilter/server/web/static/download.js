// Fetch a session's rows part by part, and save them only once all have come.

import { html } from "./dom.js";
import { ask } from "./watch.js";

const RELEASE_MS = 60000;
const CAUSES = {
  locked: "the server refused the token",
  unreachable: "the server cannot be reached",
};

/** Returns why it failed, or nothing. */
export async function downloadRows(name) {
  const parts = [];
  for (let cursor = ""; cursor !== null; ) {
    const { state, body, error } = await ask(`api/rows?${new URLSearchParams({ name, cursor })}`);
    if (state === "waiting") continue;
    if (state !== "live") return error ?? CAUSES[state];
    parts.push(new Blob([body.csv]));
    cursor = body.next;
  }
  const href = URL.createObjectURL(new Blob(parts, { type: "text/csv" }));
  html("a", { href, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), RELEASE_MS);
  return "";
}
