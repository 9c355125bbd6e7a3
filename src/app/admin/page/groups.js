// Groups of clients, and what each of them gets.

import { call, get } from "./api.js";
import { $, button, counted, element, fill, someOf } from "./dom.js";
import { attempt, deletion, edit, onSubmit, report, words } from "./forms.js";
import { scope } from "./group-fields.js";
import { pauseGroup } from "./pause.js";
import { link } from "./place.js";

const SHOWN_MEMBERS = 6;
// A row's buttons outlive changes that the row does not show, so they look the group up here.
let latest = [];

const membersOf = ({ networks, devices = [] }) => [...networks, ...devices];

export const load = () => Promise.all([get("groups"), get("blocklists")]);

export function show([{ groups }, blocking]) {
  latest = groups;
  fill($("groups"), ["Group", "Members", "Gets", ""], groups.map(group => row(group, blocking)),
    "There are no groups. A group is a set of clients with its own lists, rules, records and safe search.");
}

function row(group, { lists, rules }) {
  const { name, safe_search } = group;
  const ruleCount = rules.filter(rule => rule.group === name).length;
  const gets = [
    ...(safe_search ? ["safe search"] : []),
    ...lists.filter(list => list.groups.includes(name)).map(list => `the list ${list.name}`),
    ...lists.filter(list => list.except_groups.includes(name)).map(list => `not the list ${list.name}`),
    ...(ruleCount ? [counted(ruleCount, "rule")] : []),
  ];
  return [
    [name, element("p", [link("Its devices", "clients", { group: name }), " · ", link("Its records", "records", { group: name })], "hint")],
    someOf(membersOf(group), SHOWN_MEMBERS) || "none",
    gets.join(", ") || "no list or rule of its own",
    [
      button("Edit", scope(name), () => change(latest.find(each => each.name === name))),
      button("Pause", scope(name), attempt(() => pauseGroup(name)), "blocking"),
      button("Delete", scope(name), deletion(scope(name), () => call("DELETE", "groups", { name }))),
    ],
  ];
}

const change = group => edit($("group"), { name: group.name, networks: membersOf(group).join("\n"), safe_search: group.safe_search });

onSubmit($("group"), async ({ name, networks, safe_search }) =>
  report(`saved the group ${name.value}`, await call("PUT", "groups", {}, { name: name.value.trim(), networks: words(networks.value), safe_search: safe_search.checked })));
