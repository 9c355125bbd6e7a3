// Opening and closing dialogs.

import { $, twinOf, update } from "./dom.js";

// Gives the dialog's return value once it has closed.
export function open(dialog) {
  const [opener, table] = [document.activeElement, document.activeElement.closest("table")];
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise(resolve => dialog.addEventListener("close", () => {
    // The browser cannot give the focus back to a button whose table has been redrawn in the meantime.
    if (table && !opener.isConnected) twinOf(opener, table).focus({ preventScroll: true });
    resolve(dialog.returnValue);
  }, { once: true }));
}

export const closeAll = () => document.querySelectorAll("dialog[open]").forEach(dialog => dialog.close());

export async function confirmed(question, verb, isRisky = true) {
  update($("question"), question);
  Object.assign($("proceed"), { textContent: verb, className: isRisky ? "danger" : "" });
  return await open($("confirm")) === "yes";
}

for (const button of document.querySelectorAll("[data-closes]")) {
  button.addEventListener("click", () => button.closest("dialog").close(button.dataset.closes));
}
