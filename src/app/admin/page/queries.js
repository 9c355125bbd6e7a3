// The ring's recent queries.

import { call, get } from "./api.js";
import { number } from "./charts.js";
import { $, button, element, fill, short, update, when } from "./dom.js";
import { explain } from "./explain.js";
import { attempt, confirmed, onSubmit, report } from "./forms.js";

const SOURCES = { builtin: "built in", legacy: "upstream", none: "no lookup" };
let filter = {};

export const load = () => get("log", filter);

// New rows would move the buttons from under the pointer or the focus, so they wait until the user has asked.
export function show({ queries, truncated, silent, without_history, nodes }, _, wasAskedFor) {
  const isInUse = $("log").matches(":has(:focus-visible)") || (matchMedia("(hover: hover)").matches && $("log").matches(":hover"));
  if (!wasAskedFor && $("log").querySelector("td") && (isInUse || document.querySelector("dialog[open]") || !$("live").checked)) return;
  update($("log-notes"), [
    ...(silent.length ? [`No reply from ${silent.map(node => node.name ?? short(node.id)).join(", ")}.`] : []),
    ...(nodes && without_history.length ? [`No history is kept by ${without_history.join(", ")}.`] : []),
    ...(truncated ? [`These are the latest ${queries.length}; search to find earlier ones.`] : []),
  ].join(" "));
  const empty = nodes ? "No recent query matches." : "No node keeps its recent queries. Start them with --history 10000.";
  fill($("log"), ["Time", "Client", "Name", "Type", "Result", "Took", "Node", ""], queries.toReversed().map(row), empty);
}

function row({ time, client, client_name, name, type, rcode, source, reason, rule, list, group, alias, ms, node }) {
  const hasFailed = source === "none" && rcode !== "NOERROR";
  const result = [...new Set([rcode !== "NOERROR" && rcode, hasFailed ? !reason && "error" : SOURCES[source] ?? source, reason])];
  const grounds = [rule, list && ` in the list ${list}`, group && ` for the group ${group}`, alias && `, at the alias ${alias}`].filter(Boolean).join("");
  const setRule = action => attempt(async () => {
    // A rule of one of the client's groups would outrank one for all clients, so it is that group's that changes.
    const { group } = (await get("explain", { name, client })).blocking;
    const what = `${name} and all below it, for ${group ? `the group ${group}` : "all clients"}`;
    const verb = action === "block" ? "Block" : "Allow";
    if (await confirmed(`${verb} ${what}?`, verb)) report(`${action}ed ${what},`, await call("PUT", "rules", {}, { name, action, group }));
  });
  // As a rule, `.` would cover every name, and `*.com.` all of com.
  const rules = /^[.*]/.test(name) ? [] : [button("Allow", name, setRule("allow")), button("Block", name, setRule("block"))];
  return [
    when(time),
    client_name ? [client_name, element("span", ` ${client}`, "hint")] : client,
    name ?? "–",
    type ?? "–",
    [element("span", result.filter(Boolean).join(", "), hasFailed || source === "blocked" ? "bad" : ""), ...(rule ? [element("p", grounds, "hint")] : [])],
    `${number(ms)} ms`,
    node,
    name ? [...rules, button("Explain", name, attempt(() => explain({ name, type, client })))] : [],
  ];
}

onSubmit($("search"), async ({ search, client, show }) => {
  const blocked = show.value === "blocked";
  const wanted = { search: search.value || null, client: client.value.trim() || null, blocked, rcode: (!blocked && show.value) || null };
  await get("log", { ...wanted, limit: 1 });
  filter = wanted;
  dispatchEvent(new Event("changed"));
}, true);
$("search").elements.show.addEventListener("change", () => $("search").requestSubmit());
