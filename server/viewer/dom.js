// Builds the page. Text only ever becomes text nodes, so nothing in an event can be markup.

/** @typedef {Node | string | null | false | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string>} attributes
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  fill(element, ...children);
  return element;
}

/**
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
}

/**
 * @param {Child} label
 * @param {() => unknown} act
 * @param {string} style
 */
export function button(label, act, style = "") {
  const element = h("button", { type: "button", class: style }, label);
  element.addEventListener("click", act);
  return element;
}

/**
 * @param {string[]} header
 * @param {HTMLElement} body
 */
export function table(header, body) {
  const cells = header.map((name) => h("th", { scope: "col" }, name));
  // On a phone, a table of prose has no header, and each cell names its column.
  for (const cell of body.querySelectorAll("td")) cell.dataset.column = header[cell.cellIndex];
  const head = h("thead", {}, h("tr", {}, ...cells));
  return h("div", { class: "scroll", tabindex: "0" }, h("table", {}, head, body));
}

/** @param {Child[]} cells */
export function row(...cells) {
  return h("tr", {}, ...cells.map((cell) => h("td", {}, cell)));
}

/**
 * @param {string} text
 * @param {"good" | "bad" | "wait" | "plain"} tone
 */
export function badge(text, tone) {
  return h("span", { class: `badge ${tone}` }, text);
}

/**
 * A text of the server's, which puts names and commands between backticks.
 * @param {string} text
 */
export function prose(text) {
  const parts = text.split(/`([^`]+)`/);
  return h("span", {}, ...parts.map((it, index) => (index % 2 ? h("code", {}, it) : it)));
}

/** @param {string} text */
export function note(text) {
  return h("p", { class: "note" }, prose(text));
}

/** @param {unknown} error */
export function alarm(error) {
  const text = error instanceof Error ? error.message : String(error);
  return h("p", { class: "alarm", role: "alert" }, prose(text));
}

/**
 * Shows a failure of `work` in `place`.
 * @param {Element} place
 * @param {() => Promise<unknown>} work
 */
export async function attempt(place, work) {
  try {
    await work();
  } catch (error) {
    fill(place, alarm(error));
  }
}

/** @param {number} number */
export function count(number) {
  return number.toLocaleString("en");
}

/**
 * The address of a page of the viewer.
 * @param {string} page
 * @param {Record<string, string>} parameters
 */
export function link(page, parameters = {}) {
  return `#${page}?${new URLSearchParams(parameters)}`;
}

/** @param {Child[]} children */
export function quiet(...children) {
  return h("p", { class: "quiet" }, ...children);
}

/** @param {Child[]} children */
export function card(...children) {
  return h("section", { class: "card" }, ...children);
}

/**
 * @param {string} name
 * @param {string} label
 * @param {string[][]} options each one's value and text
 * @param {string?} chosen
 */
export function choice(name, label, options, chosen) {
  const all = chosen && !options.some(([it]) => it === chosen) ? [...options, [chosen]] : options;
  const items = all.map(([value = "", text]) => h("option", { value }, text ?? value));
  const select = h("select", { name, id: name }, ...items);
  if (chosen) select.value = chosen;
  return h("div", { class: "field" }, h("label", { for: name }, label), select);
}

/**
 * @param {string} name
 * @param {string} label
 * @param {Record<string, string>} attributes
 * @param {string[]} hints
 */
export function field(name, label, attributes = {}, hints = []) {
  const list = `${name}-hints`;
  const own = { name, id: name, autocomplete: "off", ...(hints.length > 0 && { list }) };
  return h(
    "div",
    { class: "field" },
    h("label", { for: name }, label),
    h("input", { ...own, ...attributes }),
    h("datalist", { id: list }, ...hints.map((value) => h("option", { value }))),
  );
}

/**
 * A form that shows its own failures.
 * @param {Record<string, string>} attributes
 * @param {(text: (name: string) => string) => Promise<unknown>} submit
 * @param {Child[]} children
 */
export function form(attributes, submit, ...children) {
  const problem = h("div", { class: "problem" });
  const element = h("form", attributes, ...children, problem);
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    const data = new FormData(element, event.submitter);
    fill(problem);
    attempt(problem, () => submit((name) => `${data.get(name) ?? ""}`.trim()));
  });
  return element;
}
