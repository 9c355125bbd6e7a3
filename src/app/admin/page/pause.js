// Pausing and resuming blocking, from any tab.

import { call, get } from "./api.js";
import { closeAll } from "./dialogs.js";
import { $, button, fill, update, when } from "./dom.js";
import { attempt, edit, onSubmit, report } from "./forms.js";
import { offerOneOf, scope } from "./group-fields.js";

const form = $("pause");
// The device that the form is for, if it is for one.
let device;

export const resume = (whom, query) => button("Resume", whom, attempt(async () => {
  closeAll();
  report(`resumed blocking for ${whom}`, await call("DELETE", "pause", query));
}), "blocking");

export const pausesIn = ({ pauses, client_pauses }) => [
  ...pauses.map(({ group, until }) => ({ whom: scope(group), until, query: { group } })),
  ...client_pauses.map(({ client, client_name, until }) => ({ whom: client_name ?? client, until, query: { client } })),
];

export function showPauses({ blocking }) {
  const pauses = pausesIn(blocking);
  update($("open-pause"), pauses.length ? "Paused" : "Pause");
  $("open-pause").classList.toggle("paused", pauses.length > 0);
  $("pauses-card").hidden = $("running-pauses").hidden = !pauses.length;
  for (const table of [$("pauses"), $("running-pauses")]) {
    fill(table, ["Paused for", "Until", ""], pauses.map(({ whom, until, query }) => [whom, when(until), resume(whom, query)]));
  }
}

function ask(title) {
  update($("pause-title"), title);
  form.elements.group.closest("label").hidden = Boolean(device);
  edit(form);
}

export function pauseDevice(id, name) {
  device = { id, name };
  ask(`Pause blocking for ${name}`);
}

// The dialog does not wait for the groups, since most pauses are for all clients.
export async function pauseGroup(group = "") {
  device = null;
  ask("Pause blocking");
  offerOneOf(form.elements.group, [], undefined, group);
  offerOneOf(form.elements.group, (await get("groups")).groups.map(({ name }) => name));
}

$("open-pause").addEventListener("click", attempt(pauseGroup));

onSubmit(form, async ({ group }, pressed) => {
  const [whom, target] = device ? [device.name, { client: device.id }] : [scope(group.value), { group: group.value || null }];
  report(`paused blocking for ${whom}, for ${pressed.textContent},`, await call("PUT", "pause", {}, { seconds: Number(pressed.value), ...target }));
});
