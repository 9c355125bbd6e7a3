// Making changes: forms with the API's errors beside their fields, and the notice of what was done.

import { confirmed, open } from "./dialogs.js";
import { $, counted, element, sentence } from "./dom.js";

const NOTICE_MS = 12_000;
let noticeTimer;

export const words = text => text.split(/[\s,]+/).filter(Boolean);
export const invalid = (field, cause) => Object.assign(new Error(cause), { field });

// The number in a field, or null if it is empty.
export function numberIn(field, isWhole = false) {
  const text = field.value.trim();
  if (text && !(isWhole ? /^\d{1,9}$/ : /^\d*\.?\d+$/).test(text)) throw invalid(field.name, `expected a ${isWhole ? "whole " : ""}number`);
  return text ? Number(text) : null;
}

export function notify(text, isBad = false) {
  clearTimeout(noticeTimer);
  Object.assign($("notice"), { textContent: text, className: isBad ? "bad" : "" });
  noticeTimer = setTimeout(() => $("notice").replaceChildren(), NOTICE_MS);
}

// The API's confirmation of a change, in sentences.
export const outcome = (done, { changed, nodes, notes }) =>
  [changed ? `${done} on ${counted(nodes, "node")}` : "nothing had to change", ...notes].map(sentence).join(" ");

// Reports a change, and has the page show its effect.
export function report(done, confirmation) {
  notify(outcome(done, confirmation));
  dispatchEvent(new Event("changed"));
}

// For a button that is in no form.
export const attempt = work => () => work().catch(error => notify(sentence(error.message), true));

export const deletion = (what, work) => attempt(async () => {
  if (await confirmed(`Delete ${what} from every node?`, "Delete")) report(`deleted ${what}`, await work());
});

// On a phone, a filter shows only its first field until its button is pressed.
export function unfold(form, isOpen) {
  const [toggle, focused] = [form.querySelector("[data-unfolds]"), document.activeElement];
  toggle?.setAttribute("aria-expanded", isOpen);
  if (form.contains(focused) && !focused.checkVisibility()) toggle?.focus();
}

export function clearError(form) {
  form.querySelector(".error")?.remove();
  for (const field of form.querySelectorAll("[aria-invalid]")) ["aria-invalid", "aria-describedby"].forEach(name => field.removeAttribute(name));
}

export function showError(form, { field: name, message }) {
  unfold(form, true);
  const named = name && form.elements.namedItem(name);
  const field = named?.checkVisibility?.() ? named : null;
  const note = Object.assign(element("span", sentence(message), "error"), { id: `${form.getAttribute("id")}-error`, role: "alert" });
  (field?.closest("label, fieldset") ?? form).append(note);
  field?.setAttribute("aria-invalid", "true");
  field?.setAttribute("aria-describedby", note.id);
  field?.focus();
}

// `work` gets the form's fields by name, and the button that was pressed. The form's dialog then closes, unless it is `kept`.
export function onSubmit(form, work, kept = false) {
  const dialog = form.closest("dialog");
  // Someone who closes the dialog while the work goes on may have opened it for something else by the time that it ends.
  let closings = 0;
  dialog?.addEventListener("close", () => closings++);
  form.addEventListener("submit", async event => {
    event.preventDefault();
    if (form.ariaBusy) return;
    const before = closings;
    clearError(form);
    form.ariaBusy = "true";
    try {
      await work(form.elements, event.submitter);
      if (!kept && closings === before) dialog?.close();
    } catch (error) {
      if (closings === before) showError(form, error);
      else notify(sentence(error.message), true);
    }
    form.ariaBusy = null;
  });
}

// Opens a form's dialog, either empty or with the values of the thing that it is to change.
export function edit(form, values = {}, focused = null) {
  form.reset();
  clearError(form);
  for (const [name, value] of Object.entries(values)) {
    const field = form.elements.namedItem(name);
    if (Array.isArray(value)) for (const box of field.elements) box.checked = value.includes(box.value);
    else field[field.type === "checkbox" ? "checked" : "value"] = value ?? "";
  }
  open(form.closest("dialog"));
  focused?.focus();
}

for (const button of document.querySelectorAll("[data-opens]")) button.addEventListener("click", () => edit($(button.dataset.opens)));
for (const button of document.querySelectorAll("[data-unfolds]")) button.addEventListener("click", () => unfold(button.form, button.ariaExpanded !== "true"));
