// Keeps a page current while it has a [data-live] part; [data-follows] parts are renewed along with those.
// Everything else in the console works without script.
"use strict";

const EVERY_MS = 10000;
const REST_FACTOR = 10; // a page that is slow to compute is asked for less often
let busy = false;
let restUntil = 0;

async function refresh() {
  const source = document.body.dataset.source;
  if (busy || document.hidden || !source || !document.querySelector("[data-live]")) return;
  const began = performance.now();
  if (began < restUntil) return;
  busy = true;
  const warning = document.getElementById("stale");
  try {
    const reply = await fetch(source, { signal: AbortSignal.timeout(3 * EVERY_MS) });
    if (reply.redirected) return location.assign(reply.url); // the session has ended
    if (!reply.ok) throw new Error(reply.statusText);
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
    for (const part of document.querySelectorAll("[data-live], [data-follows]")) {
      const next = fresh.getElementById(part.id);
      if (next && !next.isEqualNode(part)) part.replaceWith(next);
    }
    warning.hidden = true;
    restUntil = began + Math.min(REST_FACTOR * (performance.now() - began), 6 * EVERY_MS);
  } catch {
    warning.hidden = false;
  } finally {
    busy = false;
  }
}

setInterval(refresh, EVERY_MS);
document.addEventListener("visibilitychange", refresh);
