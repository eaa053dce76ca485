// Keeps the parts marked data-live current, by fetching the page again. The
// attribute's value is the seconds between fetches. Pages work without this.
const liveParts = () => [...document.querySelectorAll("[data-live]")];
const seconds = Math.min(...liveParts().map((part) => Number(part.dataset.live) || 10));

// Replacing a part would take the focus, a selection or an open list from its reader.
const inUse = (part) =>
  part.contains(document.activeElement) ||
  part.querySelector("details[open]") ||
  (!getSelection().isCollapsed && getSelection().containsNode(part, true));

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const part of liveParts()) {
    const next = fresh.getElementById(part.id);
    if (next && !inUse(part) && !next.isEqualNode(part)) part.replaceWith(next);
  }
}

async function keepFresh() {
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(keepFresh, seconds * 1000);
}

if (Number.isFinite(seconds)) setTimeout(keepFresh, seconds * 1000);
