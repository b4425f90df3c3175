// Keeps a page current while it has a [data-live] part; [data-follows] parts are renewed along with those.
// Everything else in the console works without script.
"use strict";

const EVERY_MS = 10000;
let busy = false;

async function refresh() {
  const source = document.body.dataset.source;
  if (busy || document.hidden || !source || !document.querySelector("[data-live]")) return;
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
  } catch {
    warning.hidden = false;
  } finally {
    busy = false;
  }
}

setInterval(refresh, EVERY_MS);
document.addEventListener("visibilitychange", refresh);
