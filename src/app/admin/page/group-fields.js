// The fields in which groups are chosen. Each keeps its choice when the groups change.

import { element, update } from "./dom.js";

export const scope = group => group ? `the group ${group}` : "all clients";
export const ticked = fieldset => [...fieldset.querySelectorAll(":checked")].map(box => box.value);

// The chosen group stays on offer even if it is deleted, or saving the form would apply it to all clients.
export function offerOneOf(select, names, none = "All clients", chosen = select.value) {
  update(select, [...new Set(["", ...names, chosen])].map(name => new Option(name || none, name)));
  if (select.value !== chosen) select.value = chosen;
}

export function offerSomeOf(fieldset, names, chosen = ticked(fieldset)) {
  const all = [...new Set([...names, ...chosen])];
  const box = value => element("label", [Object.assign(element("input"), { type: "checkbox", value }), value], "check");
  fieldset.hidden = !all.length;
  update(fieldset.querySelector("div"), all.map(box));
  for (const each of fieldset.querySelectorAll("input")) each.checked = chosen.includes(each.value);
}
