// The overview of the whole ring.

import { get } from "./api.js";
import { drawTimeline, number } from "./charts.js";
import { $, counted, element, figures, fill, short, span, update, whole } from "./dom.js";

const OUTCOMES = { cache: "Cached", peer: "From a peer", own: "Own names", blocked: "Blocked", stale: "Stale", upstream: "Upstream", failed: "Failed" };
export const STATES = { ok: "ok", "not-ready": "not ready", silent: "no reply", down: "down", stopped: "stopped", "older-release": "older release" };
// The ring counts as failing if this share of the queries in the chart's last two steps failed.
const FAILING = 0.05;

let drawn;

const sum = counts => counts.reduce((total, count) => total + count, 0);
const percent = (part, total) => total ? `${(100 * part / total).toFixed(1)}%` : "–";

export const load = () => get("overview", { span: $("span").value });

export function show({ nodes, warnings, queries, top }, status) {
  const { outcomes, steps, without_waiting_percent } = queries;
  const totalOf = (outcome, among = steps) => sum(among.map(step => step[outcomes.indexOf(outcome)]));
  const [total, up] = [sum(steps.flat()), nodes.filter(node => node.state === "ok" || (node.state === "not-ready" && node.drained))];
  const [failedLately, lately] = [totalOf("failed", steps.slice(-2)), sum(steps.slice(-2).flat())];
  const troubles = [
    ...(failedLately > FAILING * lately ? [`${percent(failedLately, lately)} of the latest queries failed or were refused; see why under Queries.`] : []),
    ...(warnings.length ? [`${counted(warnings.length, "warning")} ${warnings.length === 1 ? "needs" : "need"} attention.`] : []),
    ...nodes.filter(node => node.state === "not-ready" && !node.drained).map(node => `${node.name} is not ready for clients.`),
    ...(status.blocking.pauses.length ? ["Blocking is paused."] : []),
  ];
  update($("health"), troubles.join(" ") || "DNS is healthy.");
  $("health").classList.toggle("troubled", troubles.length > 0);
  const seenBy = from => !from.length ? "" : ` Seen by ${from.length === nodes.length ? "every node" : from.join(", ")}.`;
  update($("warnings"), warnings.map(({ text, advice, nodes: from }) =>
    element("li", [element("strong", text), element("p", advice + seenBy(from), "hint")])));

  figures($("ring-figures"), [
    ["Nodes up", `${up.length} of ${nodes.length}`],
    ["Queries a second", number(Number(sum(up.map(node => node.queries_per_second)).toFixed(2)))],
    [$("span").value === "hour" ? "In the last hour" : "In the last day", whole(total)],
    ["Without waiting", without_waiting_percent === null ? "–" : `${without_waiting_percent.toFixed(1)}%`],
    ["Blocked", percent(totalOf("blocked"), total)],
    ["Failed", percent(totalOf("failed"), total)],
  ]);
  drawTimeline($("timeline"), drawn = queries);
  update($("legend"), outcomes.map(outcome => element("li", `${OUTCOMES[outcome]} ${whole(totalOf(outcome))}`, outcome)));
  fill($("nodes"), ["Node", "State", "Address", "Version", "Up", "Queries/s", "Mean wait", "Cached"], nodes.map(nodeRow));
  showTop(top);
}

function nodeRow({ name, id, state, drained, addr, version, uptime_seconds, queries_per_second, mean_ms, objects }) {
  const facts = version ? [version, span(uptime_seconds), queries_per_second.toFixed(1), `${mean_ms.toFixed(1)} ms`, whole(objects)] : Array(5).fill("–");
  return [name ?? short(id), element("span", drained ? "drained" : STATES[state] ?? state, state === "ok" ? "good" : "bad"), /^(0\.0\.0\.0|\[::\]):/.test(addr) ? "this node" : addr, ...facts];
}

function showTop(top) {
  for (const list of ["names", "blocked", "clients"]) {
    const row = ({ name, client, client_name, count }) => [name ?? (client_name ? `${client_name} (${client})` : client), whole(count)];
    $(`top-${list}`).parentElement.hidden = !top;
    fill($(`top-${list}`), [list === "clients" ? "Client" : "Name", "Queries"], top?.[list].map(row) ?? [], "None lately.");
  }
  update($("top-note"), top ? `These are counted from the last ${whole(top.queries)} queries that the nodes keep.` : "Start the nodes with --history 10000 to see top names and clients.");
}

$("span").addEventListener("change", () => dispatchEvent(new Event("changed")));
addEventListener("resize", () => drawn && drawTimeline($("timeline"), drawn));
