// The state of the anchors and the index, and each chain's state and account.

import { allTrails, ask } from "./api.js";
import { alarm, attempt, badge, button, count, fill, h, prose, quiet, row, table } from "./dom.js";
import { clock, zoneName } from "./time.js";

/**
 * @import { Me } from "./api.js"
 * @typedef {{archived: number, rejected: number, filtered: number, duplicate: number}} Counts
 * @typedef {Counts & {chain: string, problems: number, cold: number, sealedAt: string?}} Chain
 * @typedef {{place: string, text: string}} Finding
 * @typedef {Counts & {chains: Chain[], problems: Finding[], acknowledged: Finding[], notes: Finding[], cold: string[]}} Report
 */

const MOMENT = /\d{4}-\d\d-\d\dT[\d:.]+Z/g;
const FATES = /** @type {const} */ (["archived", "rejected", "filtered", "duplicate"]);

/**
 * @param {number} problems
 * @param {number} cold
 */
function verdict(problems, cold) {
  if (problems === 0 && cold > 0) return badge(`in cold storage, unchecked: ${cold}`, "wait");
  return problems === 0 ? badge("intact", "good") : badge(`problems: ${problems}`, "bad");
}

/** @param {Report} report */
function details(report) {
  const total = FATES.reduce((sum, fate) => sum + report[fate], 0);
  const figure = (/** @type {string} */ name, /** @type {number} */ number) =>
    h("div", {}, h("dt", {}, name), h("dd", {}, count(number)));
  const rows = report.chains.map((chain) =>
    row(
      chain.chain,
      verdict(chain.problems, chain.cold),
      ...FATES.map((fate) => count(chain[fate])),
      chain.sealedAt && clock(chain.sealedAt),
    ),
  );
  return [
    h(
      "dl",
      { class: "account" },
      figure("raw messages", total),
      ...FATES.map((fate) => figure(fate, report[fate])),
    ),
    ...report.problems.map(({ place, text }) => alarm(`${place}: ${text}`)),
    ...report.acknowledged.map(({ place, text }) =>
      h("p", {}, badge("known", "wait"), ` ${place}: ${text}`),
    ),
    table(["Chain", "State", ...FATES, `Last sealed (${zoneName()})`], h("tbody", {}, ...rows)),
    ...report.notes.map(({ place, text }) => h("p", { class: "quiet" }, `${place}: ${text}`)),
  ];
}

/**
 * @param {HTMLElement} card
 * @param {HTMLElement} brief for the trail's line in the overview
 * @param {string} trail
 * @param {boolean} full
 */
async function check(card, brief, trail, full) {
  try {
    await show(card, brief, trail, full);
  } catch (error) {
    const again = button("Try again", () => check(card, brief, trail, full));
    fill(card, h("div", { class: "heading" }, h("h2", {}, trail), again), alarm(error));
    fill(brief, badge("not checked", "bad"));
  }
}

/** @type {typeof check} */
async function show(card, brief, trail, full) {
  /** @type {{checking: boolean, fullyCheckedAt: string?, report: Report?}} */
  const { checking, fullyCheckedAt, report } = await ask(
    `v1/trails/${trail}/integrity?full=${full}`,
  );
  const again = (/** @type {boolean} */ all) => card.isConnected && check(card, brief, trail, all);
  const empty = report?.chains.length === 0;
  const state = () => [
    checking && badge("checking…", "wait"),
    report &&
      (empty ? badge("no segments", "wait") : verdict(report.problems.length, report.cold.length)),
  ];
  fill(brief, ...state());
  const heading = h(
    "div",
    { class: "heading" },
    h("h2", {}, trail),
    ...state(),
    button("Check every byte", () => again(true)),
  );
  const when =
    fullyCheckedAt &&
    h(
      "p",
      { class: "quiet" },
      `Every byte was last read at ${clock(fullyCheckedAt)} ${zoneName()}.`,
    );
  fill(card, heading, ...(report && !empty ? [...details(report), when] : []));
  if (checking) setTimeout(() => again(false), 2000);
}

/**
 * @param {HTMLElement} card
 * @param {Me} me
 */
async function upkeep(card, me) {
  /** @type {Record<"anchors" | "index", {fine: boolean, text: string}[]>} */
  const { anchors, index } = await ask(`v1/upkeep?trail=${allTrails(me)}`);
  /** @type {(title: string, about: string, findings: typeof index) => HTMLElement} */
  const part = (title, about, findings) =>
    h(
      "div",
      {},
      h("h2", {}, title),
      quiet(about),
      ...findings.map(({ fine, text }) =>
        h(
          "p",
          {},
          fine ? badge("fine", "good") : badge("needs attention", "wait"),
          " ",
          prose(text.replace(MOMENT, (it) => `${clock(it)} ${zoneName()}`)),
        ),
      ),
      findings.length === 0 && h("p", {}, "There is nothing to report."),
    );
  fill(
    card,
    part(
      "Anchors",
      "They record where each chain ends, so that removing its latest segments would show.",
      anchors,
    ),
    part("Index", "It makes searches fast.", index),
  );
}

/**
 * @param {HTMLElement} place
 * @param {Me} me
 */
export async function integrityPage(place, me) {
  const state = h("section", { class: "card halves" }, quiet("Checking…"));
  const trails = me.trails.map(({ name }) => ({
    name,
    brief: h("span", {}, badge("checking…", "wait")),
    card: h("section", { class: "card", "aria-label": name, tabindex: "-1" }, h("h2", {}, name)),
  }));
  const lines = trails.map(({ name, brief, card }) =>
    h(
      "li",
      {},
      button(name, () => card.focus(), "term"),
      " ",
      brief,
    ),
  );
  const overview = h(
    "section",
    { class: "card" },
    h("h1", {}, "Integrity"),
    quiet(
      "A trail is stored in chains of signed files, called segments, and is intact if none is missing or altered. ",
      "Each message that came in was archived, rejected, filtered out by its profile, or a duplicate.",
    ),
    h("ul", { class: "overview", "aria-label": "Trails" }, ...lines),
  );
  fill(place, overview, state, ...trails.map(({ card }) => card));
  attempt(state, () => upkeep(state, me));
  for (const { name, brief, card } of trails) await check(card, brief, name, false);
}
