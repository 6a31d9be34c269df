// Matches over time. Dragging over the bars, or Shift and the arrows, chooses a span.

import { count, h } from "./dom.js";
import { between, clock } from "./time.js";

/**
 * @typedef {{start: number, width: number, counts: number[]}} Bars
 * @param {Bars} bars
 * @param {(when: string) => void} zoom
 */
export function histogram({ start, width, counts }, zoom) {
  const edge = (/** @type {number} */ bar) => (start + bar * width) / 1000;
  const most = Math.max(1, ...counts);
  const bars = counts.map((number, index) => {
    const title = `${count(number)} from ${clock(edge(index))}`;
    const bar = h("button", { type: "button", title, tabindex: index === 0 ? "0" : "-1" });
    bar.style.setProperty("--share", `${number && Math.max(3, (100 * number) / most)}%`);
    return bar;
  });
  const label = "Over time. Arrows move, Shift and arrows select, Enter zooms in.";
  const chart = h("div", { class: "bars", role: "toolbar", "aria-label": label }, ...bars);
  const hint = h(
    "span",
    { class: "hint" },
    `The highest bar is ${count(most)}. Drag to zoom in, or use Shift, arrows and Enter`,
  );
  let [anchor, head, isDragging] = [0, 0, false];
  const ends = () => /** @type {const} */ ([Math.min(anchor, head), Math.max(anchor, head) + 1]);
  const choose = () => zoom(between(edge(ends()[0]), edge(ends()[1])));

  /** @type {(index: number, extend: boolean) => void} */
  function move(index, extend) {
    head = Math.max(0, Math.min(bars.length - 1, index));
    if (!extend) anchor = head;
    const [from, to] = ends();
    for (const [at, bar] of bars.entries()) {
      bar.classList.toggle("chosen", from <= at && at < to);
      bar.tabIndex = at === head ? 0 : -1;
    }
    const sum = counts.slice(from, to).reduce((all, number) => all + number, 0);
    hint.textContent = `${count(sum)} from ${clock(edge(from))} to ${clock(edge(to))}`;
  }

  /** @param {PointerEvent} event */
  function under({ clientX }) {
    const box = chart.getBoundingClientRect();
    return Math.floor(((clientX - box.left) / box.width) * bars.length);
  }

  chart.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    chart.setPointerCapture(event.pointerId);
    isDragging = true;
    move(under(event), false);
  });
  chart.addEventListener("pointermove", (event) => isDragging && move(under(event), true));
  chart.addEventListener("pointerup", () => isDragging && choose());
  chart.addEventListener("lostpointercapture", () => {
    isDragging = false;
  });
  // A click that no pointer made: Enter, Space or a screen reader.
  chart.addEventListener("click", ({ detail, target }) => {
    if (detail > 0) return;
    if (target !== bars[head]) move(bars.indexOf(/** @type {HTMLButtonElement} */ (target)), false);
    choose();
  });
  chart.addEventListener("keydown", (event) => {
    const to = { ArrowLeft: head - 1, ArrowRight: head + 1, Home: 0, End: bars.length }[event.key];
    if (to === undefined) return;
    event.preventDefault();
    move(to, event.shiftKey);
    bars[head]?.focus();
  });
  const [first, last] = [0, bars.length].map((bar) => h("span", {}, clock(edge(bar))));
  return h("div", {}, chart, h("div", { class: "axis" }, first, hint, last));
}
