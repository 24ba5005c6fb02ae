// Keeps a page current by fetching it again and patching what differs, which
// leaves the focus, the scroll and anything half typed where they are.

function patch(old, next) {
  if (old.nodeName !== next.nodeName || old.id !== next.id) return old.replaceWith(next);
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== next.nodeValue) old.nodeValue = next.nodeValue;
    return;
  }
  if (old.hasAttribute("data-own") && next.hasAttribute("data-own")) return;
  for (const name of old.getAttributeNames()) {
    if (!next.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of next.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const before = [...old.childNodes], after = [...next.childNodes];
  after.forEach((node, i) => (before[i] ? patch(before[i], node) : old.append(node)));
  before.slice(after.length).forEach((node) => node.remove());
}

// keepLive calls changed after each update.
export function keepLive(changed) {
  const main = document.getElementById("main");
  const offline = document.getElementById("offline");
  const pause = document.getElementById("pause");
  let paused = false;
  const mark = () => document.body.classList.toggle("still", paused || !offline.hidden);

  async function refresh() {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(60_000) });
    if (response.redirected) return location.reload(); // the token has expired or been revoked
    if (!response.ok) throw new Error(response.statusText);
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if (paused) return;
    patch(main, page.getElementById("main"));
    changed();
  }

  async function tick() {
    if (!paused && !document.hidden && getSelection().isCollapsed) {
      offline.hidden = await refresh().then(() => true, () => false);
      mark();
    }
    schedule();
  }

  function schedule() {
    const seconds = Number(main.dataset.refresh);
    if (seconds > 0) setTimeout(tick, seconds * 1000);
  }

  if (pause) {
    pause.hidden = false;
    pause.addEventListener("click", () => {
      paused = !paused;
      pause.textContent = paused ? "Resume updates" : "Pause updates";
      mark();
    });
  }
  schedule();
}
