// Signing in, and which page an address shows.

import { ask, SIGNED_OUT, useToken } from "./api.js";
import { attempt, button, choice, fill, h, link } from "./dom.js";
import { eventPage } from "./event.js";
import { holdsPage } from "./holds.js";
import { integrityPage } from "./integrity.js";
import { personPage } from "./person.js";
import { rejectionsPage } from "./rejections.js";
import { searchPage } from "./search.js";
import { arrive, findPortal, leave } from "./signin.js";
import { isLocal, useLocal } from "./time.js";
import { timelinePage } from "./timeline.js";

/** @import { Me } from "./api.js" */

const top = /** @type {HTMLElement} */ (document.getElementById("top"));
const page = /** @type {HTMLElement} */ (document.getElementById("page"));

/** @type {Record<string, (place: HTMLElement, me: Me, parameters: URLSearchParams) => Promise<void>>} */
const PAGES = {
  search: searchPage,
  event: eventPage,
  timeline: timelinePage,
  person: personPage,
  rejections: rejectionsPage,
  holds: holdsPage,
  integrity: integrityPage,
};

const TABS = {
  search: "Events",
  person: "A person's data",
  rejections: "Rejections",
  holds: "Holds and erasures",
  integrity: "Integrity",
};

/** @type {Me?} */
let me = null;

function brand() {
  return h("span", { class: "brand" }, h("span", { class: "seal" }), "Sealtrail");
}

/**
 * @param {unknown} [failure] why the last try came to nothing
 * @param {boolean} [afresh] whether someone has just signed out
 */
async function signIn(failure, afresh = false) {
  const token = h("input", { type: "password", required: "", autocomplete: "off" });
  const problem = h("div");
  const portal = await findPortal().catch(() => null);
  const go = () => portal && attempt(problem, () => leave(portal, afresh));
  const provider = portal && button("Sign in with your organisation", go, "primary");
  const form = h(
    "form",
    { class: "card sign-in" },
    h("h1", {}, "Sign in"),
    h("p", { class: "quiet" }, "Every search and every reveal is recorded under your name."),
    provider,
    h("label", {}, "Access token", token),
    problem,
    h("button", portal ? {} : { class: "primary" }, "Sign in"),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(problem, () => {
      const text = token.value.trim();
      if (/[^ -~\xa0-\xff]/.test(text))
        throw new Error("That is not a token. Copy it again, with nothing around it.");
      useToken(text);
      return start();
    });
  });
  fill(top, brand());
  fill(page, form);
  (provider ?? token).focus();
  if (failure) await attempt(problem, () => Promise.reject(failure));
}

/** @param {Error} [why] */
function signOut(why) {
  useToken(null);
  me = null;
  signIn(why, !why);
}

async function show() {
  if (!me) return;
  const [wanted = "", query] = location.hash.slice(1).split("?");
  const name = Object.hasOwn(PAGES, wanted) ? wanted : "search";
  const tabs = Object.entries(TABS).map(([target, label]) =>
    h("a", { href: link(target), "aria-current": `${target === name && "page"}` }, label),
  );
  const focused = document.activeElement?.id ?? "";
  const clocks = [
    ["utc", "UTC"],
    ["local", "Local"],
  ];
  const clock = choice("clock", "Clock", clocks, isLocal() ? "local" : "utc");
  clock.addEventListener("change", () => {
    useLocal(!isLocal());
    show();
  });
  const who = h("span", { class: "who" }, me.name);
  fill(
    top,
    brand(),
    h("nav", { "aria-label": "Pages" }, ...tabs),
    clock,
    who,
    button("Sign out", () => signOut()),
  );

  // A page that is still loading goes on in an element that is no longer shown.
  const [place, user] = [h("div"), me];
  fill(page, place);
  const loading = attempt(place, async () => {
    if (user.trails.length === 0) throw new Error("You may not read any trail.");
    await PAGES[name]?.(place, user, new URLSearchParams(query));
  });
  (document.getElementById(focused) ?? page).focus({ preventScroll: true });
  window.scrollTo(0, 0);
  await loading;
}

async function start() {
  me = await ask("v1/me");
  await show();
}

window.addEventListener("hashchange", show);
window.addEventListener(SIGNED_OUT, () => me && signOut(new Error("Your sign-in has ended.")));
// One who comes back from the provider is told what went wrong. Anyone else has just not signed in yet.
const isBack = new URLSearchParams(location.search).has("state");
arrive()
  .then(start)
  .catch((failure) => signIn(isBack && failure));
