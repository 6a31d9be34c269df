// Following a search: new rows appear at the top.

import { ask } from "./api.js";
import { alarm, attempt, button, count, fill, quiet } from "./dom.js";
import { warnings } from "./rows.js";

/**
 * @import { Entry, Unseen } from "./api.js"
 * @import { Rows } from "./rows.js"
 */

/** Each poll goes into the access trail. */
const PAUSE = 3000;
const MOST_SHOWN = 1000;

/**
 * @param {Rows} rows
 * @param {HTMLElement} status
 * @param {() => unknown} recount
 */
export function liveSwitch(rows, status, recount) {
  let [isOn, isRunning, hasSkipped, bookmark] = [false, false, false, ""];
  const toggle = button("Live", () => {
    if (!isOn) return start();
    // This puts each row in its place in time, and shows which are archived by now.
    if (rows.arrived > 0) attempt(status, () => rows.load());
    return stop();
  });
  toggle.ariaPressed = "false";

  function start() {
    [isOn, hasSkipped, bookmark, toggle.ariaPressed] = [true, false, "", "true"];
    if (!isRunning) run();
  }

  function stop() {
    if (rows.arrived > 0) recount();
    [isOn, rows.arrived, toggle.ariaPressed] = [false, 0, "false"];
    fill(status);
  }

  async function poll() {
    /** @type {Unseen & {events: Entry[], bookmark: string, more: boolean}} */
    const answer = await ask("v1/follow", { ...rows.body, bookmark });
    if (!isOn) return;
    // This closes the gap before the first bookmark, and the one that a burst leaves.
    if (!bookmark || answer.more || rows.reason) await rows.load();
    const added = answer.more ? [] : rows.fresh(answer.events).reverse();
    rows.list.prepend(...added);
    if (added.length > 0) rows.more.querySelector(".empty")?.remove();
    if (rows.places.size > 2 * MOST_SHOWN) await rows.load();
    if (!isOn) return;
    [bookmark, hasSkipped] = [answer.bookmark, hasSkipped || answer.more];
    rows.arrived += answer.more ? answer.events.length : added.length;
    rows.onChange();
    fill(
      status,
      quiet(
        `Watching. New rows so far: ${hasSkipped ? "at least " : ""}${count(rows.arrived)}.`,
        hasSkipped && " Many came at once, so the list was loaded anew.",
        rows.arrived > 0 && " The chart and the counts catch up when you stop.",
      ),
      ...warnings(answer),
    );
  }

  async function run() {
    isRunning = true;
    while (isOn && toggle.isConnected) {
      if (!document.hidden) await poll().catch((error) => fill(status, alarm(error)));
      await new Promise((resolve) => setTimeout(resolve, PAUSE));
    }
    isRunning = false;
  }

  return { toggle, stop };
}
