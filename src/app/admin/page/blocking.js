// Rules, and the tab that shows them with the lists.

import { call, get } from "./api.js";
import { $, button, element, fill, update, whole } from "./dom.js";
import { deletion, onSubmit, report } from "./forms.js";
import { offerOneOf, scope } from "./group-fields.js";
import { showLists } from "./lists.js";

const MAX_RULES = 500;

export const load = () => Promise.all([get("blocklists"), get("groups")]);

export function show([{ lists, rules, time_zone }, { groups }]) {
  const groupNames = groups.map(group => group.name);
  showLists(lists, groupNames);
  offerOneOf($("rule").elements.group, groupNames);
  for (const zone of document.querySelectorAll(".time-zone")) update(zone, time_zone);
  const more = rules.length > MAX_RULES ? [[`${whole(rules.length - MAX_RULES)} more; see beehive blocklist list`, "", "", []]] : [];
  fill($("rules"), ["Name", "Rule", "For", ""], [...rules.slice(0, MAX_RULES).map(rule => {
    const names = rule.regex ? `/${rule.regex}/` : rule.name + (rule.exact ? " (exact)" : "");
    const what = `the rule to ${rule.action} ${names} for ${scope(rule.group)}`;
    return [
      rule.comment ? [names, element("p", rule.comment, "hint")] : names,
      rule.action + (rule.own_names ? ", own names too" : ""),
      scope(rule.group) + (rule.during ? `, ${rule.during}` : ""),
      button("Delete", what, deletion(what, () => call("DELETE", "rules", rule)), "blocking"),
    ];
  }), ...more], "There are no rules.");
}

onSubmit($("rule"), async ({ name, reach, action, group, during, comment, own_names }) => {
  const names = reach.value === "regex" ? { regex: name.value } : { name: name.value, exact: reach.value === "exact" };
  const terms = { during: during.value.trim() || null, comment: comment.value.trim() || null, own_names: own_names.checked };
  const rule = { ...names, ...terms, action: action.value, group: group.value || null };
  const confirmed = await call("PUT", "rules", {}, rule).catch(error => {
    throw Object.assign(error, { field: ["regex", "exact"].includes(error.field) ? "name" : error.field });
  });
  report(`${rule.action}ed ${name.value} for ${scope(rule.group)}`, confirmed);
});
