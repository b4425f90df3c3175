// Keeps a page current while it has a [data-live] part; [data-follows] parts are renewed along with those.
// Fills a picker's suggestions as the user types. Everything else in the console works without script.
"use strict";

const EVERY_MS = 10000;
const SOON_MS = 1000; // for work that is under way
const REST_FACTOR = 10; // a page that is slow to compute is asked for less often
let busy = false;
let restUntil = 0;

// A search that is being typed outlasts the part around it.
function renew(part, next) {
  const focused = document.activeElement;
  const form = part.contains(focused) && focused.closest("form[id]");
  const twin = form && next.querySelector(`#${CSS.escape(form.id)}`);
  part.replaceWith(next);
  if (twin) {
    twin.replaceWith(form);
    focused.focus({ preventScroll: true });
  }
}

async function suggest(input) {
  const typed = input.value;
  const reply = await fetch(`${input.dataset.choices}?${new URLSearchParams({ search: typed })}`);
  if (!reply.ok || reply.redirected) return;
  const choices = await reply.json();
  if (input.value === typed) input.list.replaceChildren(...choices.map(([id, text]) => new Option(text, id)));
}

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
      if (next && !next.isEqualNode(part)) renew(part, next);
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
setInterval(() => document.querySelector('[data-live="soon"]') && refresh(), SOON_MS);
document.addEventListener("visibilitychange", refresh);

// On a phone the menu is one line that scrolls sideways.
function showSection() {
  const here = document.querySelector(".rail nav [aria-current]");
  if (here) here.parentNode.scrollLeft = here.offsetLeft - (innerWidth - here.offsetWidth) / 2;
}
showSection();
matchMedia("(max-width: 900px)").addEventListener("change", showSection);

let typing;
document.addEventListener("input", ({ target }) => {
  if (!target.dataset.choices) return;
  clearTimeout(typing);
  typing = setTimeout(() => suggest(target).catch(() => {}), 150); // an ID can still be typed in full
});
