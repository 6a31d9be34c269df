// Following a search: new rows appear at the top.

import { ask } from "./api.js";
import { alarm, button, count, fill, quiet } from "./dom.js";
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
 */
export function liveSwitch(rows, status) {
  let [isOn, isRunning, hasSkipped, arrived, bookmark] = [false, false, false, 0, ""];
  const toggle = button("Live", () => turn(!isOn));
  toggle.ariaPressed = "false";

  /** @param {boolean} on */
  function turn(on) {
    isOn = on;
    toggle.ariaPressed = `${on}`;
    fill(status);
    if (on && !isRunning) run();
  }

  async function poll() {
    /** @type {Unseen & {events: Entry[], bookmark: string, more: boolean}} */
    const answer = await ask("v1/follow", { ...rows.body, bookmark });
    if (!isOn) return;
    // This closes the gap between the search and the first bookmark.
    if (!bookmark || rows.reason) await rows.load();
    const added = rows.fresh(answer.events).reverse();
    rows.list.prepend(...added);
    if (added.length > 0) rows.more.querySelector(".empty")?.remove();
    if (rows.places.size > 2 * MOST_SHOWN) await rows.load();
    [bookmark, arrived, hasSkipped] = [
      answer.bookmark,
      arrived + added.length,
      hasSkipped || answer.more,
    ];
    const skipped = hasSkipped && " Some came too fast to show; search again to see them.";
    if (isOn)
      fill(
        status,
        quiet(`Watching. New rows so far: ${count(arrived)}.`, skipped),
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

  return { toggle, stop: () => turn(false) };
}
