// Pauses, lists, rules and groups.

import { call, get } from "./api.js";
import { $, button, counted, element, fill, sentence, update, when, whole } from "./dom.js";
import { attempt, deletion, edit, invalid, notify, numberIn, onSubmit, report, words } from "./forms.js";

const MAX_RULES = 500;
const scope = group => group ? `the group ${group}` : "all clients";
const ticked = () => [...$("list-groups").querySelectorAll(":checked")].map(box => box.value);
let offered;

export const load = () => Promise.all([get("blocklists"), get("groups")]);

export function show([{ lists, rules, pauses }, { groups }]) {
  // A deleted group is still offered while a list is for it, so that editing the list cannot widen it unnoticed.
  offerGroups([...new Set([...groups.map(group => group.name), ...lists.flatMap(list => list.groups)])]);
  fill($("pauses"), ["Paused for", "Until", ""], pauses.map(({ group, until }) => [scope(group), when(until),
    button("Resume", scope(group), attempt(async () => report(`resumed blocking for ${scope(group)}`, await call("DELETE", "pause", { group }))))]), "Blocking is not paused.");
  fill($("lists"), ["List", "For", "Rules", "Blocked here", "State", ""], lists.map(listRow), "There are no lists.");
  const more = rules.length > MAX_RULES ? [[`${whole(rules.length - MAX_RULES)} more; see beehive blocklist list`, "", "", []]] : [];
  fill($("rules"), ["Name", "Rule", "For", ""], [...rules.slice(0, MAX_RULES).map(rule => {
    const names = rule.regex ? `/${rule.regex}/` : rule.name + (rule.exact ? " (exact)" : "");
    const what = `the rule to ${rule.action} ${names} for ${scope(rule.group)}`;
    return [
      rule.comment ? [names, element("p", rule.comment, "hint")] : names,
      rule.action + (rule.own_names ? ", own names too" : ""),
      scope(rule.group) + (rule.during ? `, ${rule.during}` : ""),
      button("Delete", what, deletion(what, () => call("DELETE", "rules", rule))),
    ];
  }), ...more], "There are no rules.");
  fill($("groups"), ["Group", "Clients", ""], groups.map(({ name, networks, devices = [], safe_search = false }) => {
    const members = [...networks, ...devices].join(" ");
    return [name + (safe_search ? " (safe search)" : ""), members, [
      button("Edit", scope(name), () => edit($("group"), { name, networks: members, safe_search })),
      button("Delete", scope(name), deletion(scope(name), () => call("DELETE", "groups", { name }))),
    ]];
  }), "There are no groups.");
}

function offerGroups(names) {
  if (offered === JSON.stringify(names)) return;
  offered = JSON.stringify(names);
  for (const select of document.querySelectorAll("select[name=group]")) {
    const option = name => new Option(name || "All clients", name, false, name === select.value);
    select.replaceChildren(...["", ...names].map(option));
  }
  const box = value => Object.assign(element("input"), { type: "checkbox", value, checked: ticked().includes(value) });
  $("list-groups").hidden = !names.length;
  update($("list-groups"), [element("legend", "Only for these groups"), ...names.map(name => element("label", [box(name), ` ${name}`], "check"))]);
}

function listRow({ name, source, groups, except_groups, during, disabled, allowlist, named_by, interval_seconds, updated, error, blocked, names, patterns, exceptions, skipped }) {
  const what = `the list ${name}`;
  const change = () => {
    edit($("list"), { name, allowlist, url: interval_seconds && source, interval_seconds: interval_seconds && interval_seconds / 3600 });
    for (const box of $("list-groups").querySelectorAll("input")) box.checked = groups.includes(box.value);
  };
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
      ...(named_by.length ? [] : [button("Edit", what, change), button(disabled ? "Enable" : "Disable", what, toggle)]),
      button("Delete", what, deletion(what, () => call("DELETE", "blocklists", { name }))),
    ],
  ];
}

onSubmit($("pause"), async ({ seconds, group }) =>
  report(`paused blocking for ${scope(group.value)}`, await call("PUT", "pause", {}, { seconds: Number(seconds.value), group: group.value || null })), true);

onSubmit($("list"), async ({ url, body, name, interval_seconds, allowlist }) => {
  const [file, hours] = [body.files[0], numberIn(interval_seconds)];
  if (!file === !url.value.trim()) throw invalid("url", "give either a URL or a file; to change a list that came from a file, choose that file again");
  const source = file ? { file: file.name } : { url: url.value, interval_seconds: hours && Math.round(3600 * hours) };
  const added = await call("POST", "blocklists", { ...source, name: name.value.trim() || null, allowlist: allowlist.checked, group: ["", ...ticked()] }, file).catch(error => {
    throw Object.assign(error, { field: error.field ?? (error.status === 409 && (file ? "body" : "url")) });
  });
  const skipped = added.skipped.map(({ lines, reason, examples: [first] }) => `skipped ${counted(lines, "line")} (${reason}), such as ${first.text}`);
  const rules = counted(added.names + added.patterns + added.exceptions, "rule");
  report(`${added.replaced ? "replaced" : "saved"} the list ${added.name}, with ${rules},`, { ...added, changed: 1, notes: [...added.notes, ...skipped] });
});

onSubmit($("rule"), async ({ name, reach, action, group, during, comment, own_names }) => {
  const names = reach.value === "regex" ? { regex: name.value } : { name: name.value, exact: reach.value === "exact" };
  const terms = { during: during.value.trim() || null, comment: comment.value.trim() || null, own_names: own_names.checked };
  const rule = { ...names, ...terms, action: action.value, group: group.value || null };
  const confirmed = await call("PUT", "rules", {}, rule).catch(error => {
    throw Object.assign(error, { field: ["regex", "exact"].includes(error.field) ? "name" : error.field });
  });
  report(`${rule.action}ed ${name.value} for ${scope(rule.group)}`, confirmed);
});

onSubmit($("group"), async ({ name, networks, safe_search }) =>
  report(`saved the group ${name.value}`, await call("PUT", "groups", {}, { name: name.value.trim(), networks: words(networks.value), safe_search: safe_search.checked })));
