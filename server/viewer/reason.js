// The dialog that every reveal goes through.

import { attempt, button, fill, h } from "./dom.js";

/** @param {(reason: string) => Promise<void>} reveal */
export function askReason(reveal) {
  const [reason, problem] = [h("input", { required: "", maxlength: "1000" }), h("div")];
  const dialog = h("dialog", { "aria-label": "Reveal sealed fields" });
  const form = h(
    "form",
    {},
    h("h2", {}, "Reveal sealed fields"),
    h("p", { class: "quiet" }, "Your name and your reason go into the access trail first."),
    h("label", {}, "Reason", reason),
    problem,
    h(
      "div",
      { class: "heading" },
      h("button", { class: "primary" }, "Reveal"),
      button("Cancel", () => dialog.close()),
    ),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(problem, () => reveal(reason.value).then(() => dialog.close()));
  });
  dialog.addEventListener("close", () => dialog.remove());
  fill(dialog, form);
  document.body.append(dialog);
  dialog.showModal();
}
