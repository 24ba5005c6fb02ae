// The usage chart's tooltip and zoom, by pointer or keyboard. The server has already formatted every figure.

function row(label, value, className = "", key = null) {
  const line = document.createElement("div");
  const name = document.createElement("span");
  const figure = document.createElement("b");
  line.className = className;
  name.append(...(key ? [key.cloneNode()] : []), label);
  figure.textContent = value;
  line.append(name, figure);
  return line;
}

function describe(column) {
  const layers = [...document.querySelectorAll(".legend [data-layer]")];
  const parts = (column.parts ?? []).map((part, i) => row(layers[i].textContent, part, "", layers[i].firstChild));
  return [
    row(column.when, "", "when"),
    ...parts.reverse(),
    column.total ? row("Total", column.total, "sum") : row("No usage reported", ""),
    column.limit && row("Limit", column.limit),
    column.over && row("Over by", column.over, "over"),
    column.spare && row("Headroom", column.spare),
    column.window && row("Window", column.window),
    column.alert && row(column.alert, "", "sum over"),
  ].filter(Boolean);
}

function zoom(fromMs, toMs) {
  const address = new URL(location);
  address.searchParams.delete("range");
  address.searchParams.set("from", new Date(fromMs).toISOString());
  address.searchParams.set("to", new Date(toMs).toISOString());
  location.assign(address);
}

// watchChart returns what to call when the page has been updated.
export function watchChart() {
  const chart = document.getElementById("usage");
  if (!chart) return () => document.getElementById("usage") && location.reload();
  const cursor = chart.querySelector(".cursor"), tip = chart.querySelector(".tip");
  let columns = JSON.parse(chart.dataset.readings);
  // at is the column being read, and anchor where a drag began.
  let at = null, anchor = null;

  const clamp = (index) => Math.max(0, Math.min(columns.length - 1, index));
  const across = (ms) => ((ms - columns[0].from) / (columns.at(-1).to - columns[0].from)) * chart.clientWidth;
  const selection = () => [columns[Math.min(at, anchor ?? at)].from, columns[Math.max(at, anchor ?? at)].to];

  function under(event) {
    const x = event.clientX - chart.getBoundingClientRect().left;
    return clamp(columns.findLastIndex((column) => across(column.from) <= x));
  }

  function show(index) {
    at = index;
    cursor.hidden = tip.hidden = at === null;
    if (at === null) return;
    const [left, right] = selection().map(across);
    cursor.style.left = `${left}px`;
    cursor.style.width = `${right - left}px`;
    tip.replaceChildren(...describe(columns[at]));
    const fits = right + 12 + tip.offsetWidth <= chart.clientWidth;
    tip.style.left = `${fits ? right + 12 : Math.max(-40, left - 12 - tip.offsetWidth)}px`;
  }

  function leave() {
    anchor = null;
    show(null);
  }

  chart.addEventListener("pointermove", (event) => show(under(event)));
  chart.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && leave());
  chart.addEventListener("blur", leave);
  chart.addEventListener("pointerdown", (event) => {
    if (event.pointerType === "mouse" && event.button === 0) {
      anchor = under(event);
      chart.setPointerCapture(event.pointerId);
    }
    show(under(event));
  });
  chart.addEventListener("pointerup", () => {
    if (anchor !== null && Math.abs(at - anchor) > 1) zoom(...selection());
    anchor = null;
  });
  chart.addEventListener("keydown", (event) => {
    const stride = event.shiftKey ? 10 : 1, from = at ?? columns.length;
    const target = { ArrowLeft: from - stride, ArrowRight: from + stride, Home: 0, End: columns.length }[event.key];
    if (target !== undefined && !event.altKey) {
      event.preventDefault();
      show(clamp(target));
    } else if (event.key === "Enter" && at !== null) {
      zoom(columns[clamp(at - 20)].from, columns[clamp(at + 20)].to);
    } else if (event.key === "Escape") {
      leave();
    }
  });

  return () => {
    columns = JSON.parse(chart.dataset.readings);
    if (anchor !== null) anchor = clamp(anchor);
    if (at !== null) show(clamp(at));
  };
}
