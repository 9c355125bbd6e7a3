// This node, and how replication looks from it.

import { get } from "./api.js";
import { drawHops, drawPopularity, drawRing, number } from "./charts.js";
import { $, figures, fill, short } from "./dom.js";

const TOP_NAMES = 10;
let previous;

export const load = () => get("popularity");

export function show(popularity, status) {
  const now = { at: performance.now(), queries: status.totals.queries };
  const rate = previous ? Math.max(0, now.queries - previous.queries) * 1000 / (now.at - previous.at) : null;
  previous = now;
  const { mean_ms, upstream_percent, ring_saved_seconds, ring_cost_seconds } = status.waiting;
  const saved = 1000 * (ring_saved_seconds - ring_cost_seconds) / Math.max(1, now.queries);
  const isAlone = status.ring_size === 1;
  const ofRing = [
    ["Nodes", status.ring_size],
    [saved < 0 ? "The ring cost a query" : "The ring saved a query", `${Math.abs(saved).toFixed(1)} ms`],
    ["Mean hops", status.mean_hops.toFixed(2)],
  ];
  figures($("figures"), [
    ["Queries a second", rate === null ? "…" : number(rate)],
    ["Mean wait", `${mean_ms.toFixed(1)} ms`],
    ["Waited for an upstream", `${upstream_percent.toFixed(0)}%`],
    ["Answers cached", status.objects.toLocaleString("en")],
    ["Cache used", `${number(100 * status.cache_bytes / status.cache_size, 1)}%`],
    ["Own zones", status.zones],
    ...(isAlone ? [] : ofRing),
  ]);

  for (const drawing of ["ring", "hops", "popularity"]) $(drawing).parentElement.hidden = isAlone;
  drawRing($("ring"), status);
  drawHops($("hops"), popularity, status.target_hops);
  drawPopularity($("popularity"), popularity);
  fill($("peers"), ["Id", "Address", "Round trip"],
    status.peers.map(peer => [short(peer.id), peer.addr, peer.suspect ? "late" : `${number(peer.rtt_ms)} ms`]), "This node has no peer.");
  const columns = cells => isAlone ? cells.slice(0, -1) : cells;
  fill($("top"), columns(["Name", "Type", "Hits/s", "Level"]),
    popularity.top.slice(0, TOP_NAMES).map(top => columns([top.name, top.type, number(top.hits_per_second), top.level ?? "home"])), "No hits lately.");
  const nameServers = status.recursion ? [describeRecursion(status.recursion)] : [];
  fill($("upstreams"), ["Address", "State", "Time", "Answers"], nameServers.concat(status.upstreams.map(each => [
    each.suffix ? `${each.addr} for ${each.suffix}` : each.addr,
    each.healthy ? "ok" : "failing",
    each.rtt_ms === null ? "–" : `${number(each.rtt_ms)} ms`,
    `${number(each.answers)} of ${number(each.answers + each.failures)}`,
  ])));
  showNearby(status.nearby, popularity.nearby);
}

function describeRecursion({ root, queries, timeouts, unreachable, unusable }) {
  const answers = Math.max(0, queries - timeouts - unreachable - unusable);
  return ["Name servers, from the root", root === "reachable" ? "ok" : `root ${root}`, "–", `${number(answers)} of ${number(queries)}`];
}

function showNearby({ latency_bound_ms, copies, sources, dependants, capacity, load, part }, objects) {
  $("nearby-card").hidden = latency_bound_ms === null && !objects.length && part === 1;
  $("nearby-summary").textContent = `${copies} held here, ${sources} looked up nearby, ${dependants} of ${capacity} dependants.`
    + (part < 1 ? ` At ${number(load)} queries a second, this node takes ${Math.round(100 * part)}% of lookups.` : "");
  const role = ({ role, from }) => from ? `${role}, served by ${from}` : role;
  fill($("nearby"), ["Name", "Role", "Serves"], objects.slice(0, TOP_NAMES).map(({ name, type, ties }) =>
    [`${name} ${type}`, role(ties), ties.children.length + ties.askers]), "No name needs one.");
}
