// Blocklists and allowlists.

import { call } from "./api.js";
import { $, button, counted, element, fill, sentence, when, whole } from "./dom.js";
import { attempt, deletion, edit, invalid, notify, numberIn, onSubmit, report } from "./forms.js";
import { offerSomeOf, ticked } from "./group-fields.js";

const form = $("list");
// A row's buttons outlive changes that the row does not show, so they look the list up here.
let latest = [];

const find = name => latest.find(list => list.name === name);
const urlOf = ({ interval_seconds, source }) => interval_seconds ? source : "";

export function showLists(lists, groupNames) {
  latest = lists;
  // A deleted group is still offered while a list names it, so that editing the list cannot widen it unnoticed.
  offerSomeOf(form.elements.group, [...groupNames, ...lists.flatMap(list => list.groups)]);
  offerSomeOf(form.elements.except_group, [...groupNames, ...lists.flatMap(list => list.except_groups)]);
  fill($("lists"), ["List", "For", "Rules", "Blocked here", "State", ""], lists.map(row), "There are no lists.");
}

function row({ name, source, groups, except_groups, during, disabled, allowlist, named_by, interval_seconds, updated, error, blocked, names, patterns, exceptions, skipped }) {
  const what = `the list ${name}`;
  const refresh = attempt(async () => {
    notify(`Downloading ${what}…`);
    const [result] = (await call("POST", "blocklists/refresh", { name })).lists;
    notify(sentence(result.error ?? `${what} ${result.changed ? "has been updated" : "has not changed"}`), result.error !== null);
    dispatchEvent(new Event("changed"));
  });
  const toggle = attempt(async () => report(`${disabled ? "enabled" : "disabled"} ${what}`, await call("PATCH", "blocklists", { name, disabled: String(!disabled) })));
  const left = skipped.reduce((sum, { lines }) => sum + lines, 0);
  return [
    [name + (allowlist ? " (allowlist)" : ""), element("p", source + (named_by.length ? `, in the settings of ${named_by.join(", ")}` : ""), "hint")],
    (groups.join(", ") || "all clients") + (except_groups.length ? ` but ${except_groups.join(", ")}` : "") + (during ? `, ${during}` : ""),
    whole(names + patterns + exceptions) + (left ? ` (${counted(left, "line")} skipped)` : ""),
    whole(blocked),
    disabled ? "disabled" : error ? element("span", error, "bad") : updated ? `read ${when(updated)}` : "not read yet",
    [
      ...(interval_seconds ? [button("Refresh", what, refresh)] : []),
      ...(named_by.length ? [] : [button("Edit", what, () => change(find(name))), button(disabled ? "Enable" : "Disable", what, toggle)]),
      button("Delete", what, deletion(what, () => call("DELETE", "blocklists", { name }))),
    ],
  ];
}

function change(list) {
  const { name, allowlist, interval_seconds, during, groups, except_groups } = list;
  edit(form, { name, allowlist, during, url: urlOf(list), interval_seconds: interval_seconds && interval_seconds / 3600, group: groups, except_group: except_groups });
}

onSubmit(form, async ({ url, body, name, interval_seconds, allowlist, group, except_group, during }) => {
  const [file, hours, held] = [body.files[0], numberIn(interval_seconds), find(name.value.trim())];
  // An empty value clears the groups that the list had.
  const terms = { name: name.value.trim() || null, group: ["", ...ticked(group)], except_group: ["", ...ticked(except_group)], during: during.value };
  if (!file) terms.interval_seconds = hours && Math.round(3600 * hours);
  if (held && !file && url.value.trim() === urlOf(held) && allowlist.checked === held.allowlist) {
    return report(`changed the list ${held.name}`, await call("PATCH", "blocklists", terms));
  }
  if (!file === !url.value.trim()) throw invalid("url", `give either a URL or a file${held && !file ? ", since the list has to be read again for this change" : ""}`);
  const added = await call("POST", "blocklists", { ...terms, ...(file ? { file: file.name } : { url: url.value }), allowlist: allowlist.checked }, file).catch(error => {
    throw Object.assign(error, { field: error.field ?? (error.status === 409 && (file ? "body" : "url")) });
  });
  const skipped = added.skipped.map(({ lines, reason, examples: [first] }) => `skipped ${counted(lines, "line")} (${reason}), such as ${first.text}`);
  const rules = counted(added.names + added.patterns + added.exceptions, "rule");
  report(`${added.replaced ? "replaced" : "saved"} the list ${added.name}, with ${rules},`, { ...added, changed: 1, notes: [...added.notes, ...skipped] });
});
