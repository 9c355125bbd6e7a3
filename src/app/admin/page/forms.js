// Making changes: forms with the API's errors beside their fields, confirmations, and the notice of what was done.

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

// Reports the API's confirmation of a change, and has the page show its effect.
export function report(done, { changed, nodes, notes }) {
  notify([changed ? `${done} on ${counted(nodes, "node")}` : "nothing had to change", ...notes].map(sentence).join(" "));
  dispatchEvent(new Event("changed"));
}

// For a button that is in no form.
export const attempt = work => () => work().catch(error => notify(sentence(error.message), true));

export function confirmed(question, verb) {
  $("question").textContent = question;
  $("proceed").textContent = verb;
  $("confirm").returnValue = "";
  $("confirm").showModal();
  return new Promise(resolve => $("confirm").addEventListener("close", () => resolve($("confirm").returnValue === "yes"), { once: true }));
}

export const deletion = (what, work) => attempt(async () => {
  if (await confirmed(`Delete ${what} from every node?`, "Delete")) report(`deleted ${what}`, await work());
});

function clearError(form) {
  form.querySelector(".error")?.remove();
  for (const field of form.querySelectorAll("[aria-invalid]")) ["aria-invalid", "aria-describedby"].forEach(name => field.removeAttribute(name));
}

function showError(form, { field: name, message }) {
  const field = name && form.elements.namedItem(name);
  const note = Object.assign(element("span", sentence(message), "error"), { id: `${form.getAttribute("id")}-error`, role: "alert" });
  (field?.closest("label, fieldset") ?? form).append(note);
  field?.setAttribute("aria-invalid", "true");
  field?.setAttribute("aria-describedby", note.id);
  field?.focus();
}

// `work` gets the form's fields by name. The form is emptied afterwards, unless it is one that is `kept`.
export function onSubmit(form, work, kept = false) {
  form.addEventListener("submit", async event => {
    event.preventDefault();
    if (form.ariaBusy) return;
    clearError(form);
    form.ariaBusy = "true";
    try {
      await work(form.elements);
      if (!kept) form.reset();
    } catch (error) {
      showError(form, error);
    }
    form.ariaBusy = null;
  });
}

// Puts an existing thing into the form that changes it.
export function edit(form, values) {
  form.reset();
  clearError(form);
  for (const [name, value] of Object.entries(values)) {
    const field = form.elements.namedItem(name);
    field[field.type === "checkbox" ? "checked" : "value"] = value ?? "";
  }
  form.elements[0].focus();
}

$("cancel").addEventListener("click", () => $("confirm").close());
$("proceed").addEventListener("click", () => $("confirm").close("yes"));
