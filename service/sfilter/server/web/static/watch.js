// Ask the server for one document again and again.

const INTERVAL_MS = 1000;
const RETRY_MS = 2000;
const TIMEOUT_MS = 8000;
const REFUSALS = { 400: "mistyped", 404: "missing", 414: "mistyped" };
const TOKEN_KEY = "sfilter-token";

let token = stored((storage) => storage.getItem(TOKEN_KEY));

/** A browser may forbid storage; the token then lasts until the page is reloaded. */
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

export function setToken(value) {
  token = value;
  stored((storage) => (value ? storage.setItem(TOKEN_KEY, value) : storage.removeItem(TOKEN_KEY)));
}

export async function ask(url, etag) {
  const headers = {};
  if (token) headers.Authorization = `Bearer ${token}`;
  if (etag) headers["If-None-Match"] = etag;
  try {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const response = await fetch(url, { headers, signal, cache: "no-store" });
    const { status } = response;
    if (status === 401) return { state: "locked", refused: Boolean(token) };
    if (status === 202) return { state: "waiting" };
    const body = status === 304 ? null : await response.json();
    if (status >= 400) return { state: REFUSALS[status] ?? "failed", error: body.error };
    const age = Number(response.headers.get("Age"));
    return { state: "live", body, age, etag: response.headers.get("ETag") };
  } catch {
    return { state: "unreachable" };
  }
}

/** Hand each answer to `report`; `body` is null if nothing changed. Returns a way to stop. */
export function watch(url, report) {
  let stopped = false;
  let etag = null;

  async function poll() {
    if (stopped) return;
    if (document.hidden) {
      document.addEventListener("visibilitychange", poll, { once: true });
      return;
    }
    const answer = await ask(url, etag);
    if (stopped) return;
    etag = answer.etag;
    const working = answer.state === "live" || answer.state === "waiting";
    if (answer.state !== "locked") setTimeout(poll, working ? INTERVAL_MS : RETRY_MS);
    report(answer);
  }

  poll();
  return () => {
    stopped = true;
  };
}
