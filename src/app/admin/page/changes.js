// The record of changes, the latest first, and taking one back.

import { call, getSeldom } from "./api.js";
import { confirmed, open } from "./dialogs.js";
import { $, button, counted, element, fill, isInUse, sentence, update, when } from "./dom.js";
import { attempt, onSubmit, report } from "./forms.js";
import { go, place } from "./place.js";
import { tried } from "./settings.js";

const PAGE_ROWS = 100, POLL_MS = 6000;
const filterForm = $("change-filter");
let limit = PAGE_ROWS;

export function enter({ search = "", skip_dynamic }) {
  limit = PAGE_ROWS;
  filterForm.elements.search.value = search;
  filterForm.elements.skip_dynamic.checked = Boolean(skip_dynamic);
}

export function load() {
  const { search, skip_dynamic } = place().filter;
  return getSeldom("changes", { limit, search, skip_dynamic: Boolean(skip_dynamic) }, POLL_MS);
}

export function show({ changes, truncated }, _, wasAskedFor) {
  if (!wasAskedFor && changes.length && $("change-list").rows.length && isInUse($("change-list"))) return;
  const { search, skip_dynamic } = place().filter;
  fill($("change-list"), ["Time", "Who", "Node", "Change", ""], changes.toReversed().map(row),
    search || skip_dynamic ? "No change matches." : "Nothing has been changed yet.");
  update($("change-count"), changes.length ? counted(changes.length, "change") : "");
  $("earlier-changes").hidden = !truncated;
}

function row(change) {
  const { id, time, who, node, summary, undoable } = change;
  return [when(time), who, node, sentence(summary), [
    button("Details", `of the change ${id}`, () => showDetails(change), "read"),
    ...(undoable ? [button("Undo", `the change ${id}`, attempt(() => undo(change)))] : []),
  ]];
}

function showDetails({ id, time, who, node, details, more, undoable }) {
  update($("change-title"), `Change ${id}`);
  update($("change-origin"), `${when(time)}, by ${who} at ${node}.${undoable ? "" : " It cannot be taken back."}`);
  fill($("change-details"), ["Before", "After"], details.map(({ before, after }) => [before ?? "–", after ?? "–"]));
  update($("change-more"), more ? `And ${counted(more, "other thing")}.` : "");
  open($("change"));
}

async function undo({ id, time, who, summary }) {
  const question = ["Take this change back on every node?", element("span", `${when(time)}, ${who}: ${summary}`, "quoted")];
  if (!await confirmed(question, "Undo")) return;
  const done = await tried(force => call("POST", "undo", {}, { id, force }));
  if (done) report(`took back the change ${id}`, done);
}

onSubmit(filterForm, ({ search, skip_dynamic }) => go("changes", { search: search.value.trim(), skip_dynamic: skip_dynamic.checked }));
filterForm.elements.skip_dynamic.addEventListener("change", () => filterForm.requestSubmit());

$("earlier-changes").addEventListener("click", () => {
  limit += 4 * PAGE_ROWS;
  dispatchEvent(new Event("changed"));
});
