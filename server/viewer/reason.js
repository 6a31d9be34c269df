// The dialog that every reveal goes through.

import { button, field, form, h, quiet } from "./dom.js";

/**
 * @param {string} title
 * @param {string} verb
 * @param {(reason: string) => Promise<void>} reveal
 * @param {string} [value] a reason to start from
 */
export function askReason(title, verb, reveal, value = "") {
  const confirm = h("button", { class: "primary" }, verb);
  /** @param {(name: string) => string} text */
  async function submit(text) {
    if (!text("reason")) throw new Error("Give a reason.");
    confirm.disabled = true;
    await reveal(text("reason")).finally(() => confirm.removeAttribute("disabled"));
    dialog.close();
  }
  const content = form(
    {},
    submit,
    h("h2", {}, title),
    quiet("Your name and your reason go into the access trail first."),
    field("reason", "Reason", { required: "", maxlength: "1000", value }),
    h(
      "div",
      { class: "heading" },
      confirm,
      button("Cancel", () => dialog.close()),
    ),
  );
  const dialog = h("dialog", { "aria-label": title }, content);
  dialog.addEventListener("close", () => dialog.remove());
  document.getElementById("page")?.append(dialog);
  dialog.showModal();
}
