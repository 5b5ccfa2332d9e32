/* Fetches the page again every two seconds, and swaps its live parts. It leaves a part alone while the visitor is
   using it. If the node does not answer, the page says so, and keeps what it last showed. */
"use strict";
const pause = document.getElementById("pause");
let paused = false;
pause.hidden = false;
pause.addEventListener("click", () => {
  paused = !paused;
  pause.textContent = paused ? "Resume" : "Pause";
});

function isInUse(part) {
  const selection = getSelection();
  const isPointedAt = "holds" in part.dataset && part.matches(":hover") && matchMedia("(hover: hover)").matches;
  const isSelected = !selection.isCollapsed && part.contains(selection.anchorNode);
  return isPointedAt || isSelected || part.querySelector(":focus-visible") !== null;
}

async function refresh() {
  /* The page's own address may hold a password, which `fetch` would refuse. */
  const address = location.origin + location.pathname + location.search;
  const response = await fetch(address, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (next && !isInUse(part)) part.replaceChildren(...next.childNodes);
  }
}

async function keepFresh() {
  if (!paused && !document.hidden) {
    const isLost = await refresh().then(() => false, () => true);
    document.getElementById("lost").hidden = !isLost;
    document.body.classList.toggle("stale", isLost);
  }
  setTimeout(keepFresh, 2000);
}
setTimeout(keepFresh, 2000);
