// One query as a row, and what can be done about it.

import { call, get } from "./api.js";
import { number } from "./charts.js";
import { open } from "./dialogs.js";
import { $, button, element, figures, someOf, update, when } from "./dom.js";
import { explain } from "./explain.js";
import { attempt, edit, onSubmit, report } from "./forms.js";
import { scope } from "./group-fields.js";
import { link, place } from "./place.js";

const SOURCES = { own: "own name", builtin: "built in", cache: "cached", peer: "from a peer", legacy: "from upstream", none: "" };
const EMPTY_ANSWERS = { NOERROR: "No records", NXDOMAIN: "No such name" };
const SHOWN_ANSWERS = 2;
// The rule that the dialog offers.
let offered;

const narrowed = (text, filter) => link(text, "queries", { ...place().filter, ...filter });
const clientOf = ({ client, client_name, hardware }) => narrowed(client_name ?? client, { client: hardware ?? client });

// What the client got, and below it where that came from.
function result({ rcode, source, answer, reason, rule, list, group, alias }, most) {
  if (source === "blocked") {
    const grounds = [rule ?? reason, group && `for the group ${group}`, alias && `at the alias ${alias}`];
    return [element("p", list ? `Blocked by the list ${list}` : rule ? "Blocked by a rule" : "Blocked", "bad"), element("p", grounds.filter(Boolean).join(", "), "hint")];
  }
  const given = someOf(answer, most) || EMPTY_ANSWERS[rcode];
  return [
    element("p", given || rcode, rcode in EMPTY_ANSWERS ? "" : "bad"),
    element("p", [given && rcode !== "NOERROR" && rcode, SOURCES[source] ?? source, reason].filter(Boolean).join(", "), "hint"),
  ];
}

function actions(query) {
  const { name, type, client } = query;
  if (!name) return [];
  // As a rule, `.` would cover every name, and `*.com.` all of com.
  const verbs = /^[.*]/.test(name) ? [] : ["Allow", "Block"];
  return [
    ...verbs.map(verb => button(verb, name, attempt(() => offerRule(verb, query)), "blocking")),
    button("Explain", name, attempt(() => explain({ name, type, client })), "read"),
  ];
}

export function row(query) {
  const { time, client, client_name, name, type, ms, node } = query;
  const details = button("Details", name ?? "of this query", () => showDetails(query), "read");
  details.classList.add("covers-row");
  return [
    when(time),
    [clientOf(query), element("p", client_name ? client : "", "hint")],
    name ?? "–",
    type ?? "–",
    result(query, SHOWN_ANSWERS),
    [element("p", `${number(ms)} ms`), element("p", node, "hint")],
    [...actions(query), details],
  ];
}

// A row on a phone has room for neither its buttons nor all its facts.
function showDetails(query) {
  const { time, client, client_name, hardware, groups, name, type, ms, node } = query;
  update($("query-title"), name ? [narrowed(name, { name }), ` ${type}`] : "A query that could not be read");
  figures($("query-facts"), [
    ["Answer", result(query, Infinity)],
    ["Client", [clientOf(query), element("p", [client_name && client, hardware].filter(Boolean).join(", "), "hint")]],
    ...(groups.length ? [["Groups", groups.join(", ")]] : []),
    ["Time", when(time)],
    ["Took", `${number(ms)} ms on ${node}`],
  ]);
  $("query-actions").replaceChildren(...actions(query));
  open($("query"));
}

async function offerRule(verb, { name, type, client, source, groups }) {
  // A rule of one of the client's groups would outrank one for all clients, so that group is proposed.
  const deciding = (await get("explain", { name, type, client })).blocking.group ?? "";
  const choice = group => element("label", [
    Object.assign(element("input"), { type: "radio", name: "group", value: group, defaultChecked: group === deciding }),
    `For ${scope(group)}`,
  ], "check");
  // No other rule hides an own name.
  offered = { name, action: verb.toLowerCase(), own_names: verb === "Block" && source === "own" };
  update($("quick-rule-title"), `${verb} ${offered.own_names ? "the own name " : ""}${name}`);
  update($("quick-rule-scopes"), [...new Set(["", ...groups, deciding])].map(choice));
  update($("quick-rule-verb"), verb);
  $("query").close();
  edit($("quick-rule"));
  $("quick-rule-scopes").querySelector(":checked").focus();
}

onSubmit($("quick-rule"), async ({ group, below }) => {
  const rule = { ...offered, exact: !below.checked, group: group.value || null };
  report(`${rule.action}ed ${rule.name}${rule.exact ? "" : " and all below it"} for ${scope(rule.group)}`, await call("PUT", "rules", {}, rule));
});
