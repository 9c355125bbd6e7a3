// Signing in, polling the API, and the tables.

import { drawHops, drawPopularity, drawRing, number } from "./charts.js";

const POLL_MS = 2000, TIMEOUT_MS = 8000, TOP_NAMES = 10;
const $ = id => document.getElementById(id);
const short = id => id.slice(0, 8);
let timer, previous;

function element(tag, text, style = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className: style });
}

function fill(table, head, rows, empty = "") {
  const row = (tag, cells) => {
    const tr = document.createElement("tr");
    tr.append(...cells.map(cell => element(tag, cell, String(cell).length < 12 ? "tight" : "")));
    return tr;
  };
  table.replaceChildren(...(rows.length ? [row("th", head), ...rows.map(cells => row("td", cells))] : [element("caption", empty)]));
}

// A live region is read out whenever it changes, so it is left alone while it says the same.
function alerts(lines) {
  if ($("alerts").textContent !== lines.join("")) $("alerts").replaceChildren(...lines.map(text => element("li", text)));
}

async function get(route) {
  const headers = { Authorization: `Bearer ${encodeURI(sessionStorage.token)}` };
  const response = await fetch(route, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), { status: response.status });
  return body;
}

function show(status, popularity) {
  document.title = `${status.name} · beehive`;
  $("name").textContent = status.name;
  const up = status.uptime_seconds;
  const uptime = up < 7200 ? `${Math.floor(up / 60)} min` : up < 172800 ? `${Math.floor(up / 3600)} h` : `${Math.floor(up / 86400)} days`;
  $("about").textContent = `${short(status.id)} · version ${status.version} · up ${uptime}`;

  const now = { at: performance.now(), queries: status.totals.queries };
  const rate = previous ? Math.max(0, now.queries - previous.queries) * 1000 / (now.at - previous.at) : null;
  previous = now;
  const { mean_ms, upstream_percent, ring_saved_seconds, ring_cost_seconds } = status.waiting;
  const saved = 1000 * (ring_saved_seconds - ring_cost_seconds) / Math.max(1, now.queries);
  $("figures").replaceChildren(...[
    ["Nodes", status.ring_size],
    ["Queries a second", rate === null ? "…" : number(rate)],
    ["Mean wait", `${mean_ms.toFixed(1)} ms`],
    ["Waited for an upstream", `${upstream_percent.toFixed(0)}%`],
    [saved < 0 ? "The ring cost a query" : "The ring saved a query", `${Math.abs(saved).toFixed(1)} ms`],
    ["Mean hops", status.mean_hops.toFixed(2)],
    ["Answers cached", status.objects.toLocaleString("en")],
    ["Cache used", `${number(100 * status.cache_bytes / status.cache_size, 1)}%`],
    ["Own zones", status.zones],
  ].map(([term, value]) => {
    const figure = document.createElement("div");
    figure.append(element("dt", term), element("dd", value));
    return figure;
  }));
  alerts([
    ...(status.disk_error ? [`Own records are not saved: ${status.disk_error}`] : []),
    ...(status.reload_error ? [`The last reload failed: ${status.reload_error}`] : []),
    ...status.upstreams.filter(each => !each.healthy).map(each => `Upstream ${each.addr} is failing: ${each.last_error}`),
    ...status.warnings,
    ...status.disagreements.map(each => `${each.addr} has ${each.setting} ${each.theirs}, and this node ${each.ours}`),
  ]);

  drawRing($("ring"), status);
  drawHops($("hops"), popularity, status.target_hops);
  drawPopularity($("popularity"), popularity);
  fill($("peers"), ["Id", "Address", "Round trip"],
    status.peers.map(peer => [short(peer.id), peer.addr, peer.suspect ? "late" : `${number(peer.rtt_ms)} ms`]), "This node has no peer.");
  fill($("top"), ["Name", "Type", "Hits/s", "Level"],
    popularity.top.slice(0, TOP_NAMES).map(top => [top.name, top.type, number(top.hits_per_second), top.level ?? "home"]), "No hits lately.");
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

function signedIn(yes) {
  $("sign-in").hidden = yes;
  document.querySelector("main").hidden = !yes;
  if (!yes) $("token").focus();
}

async function poll() {
  clearTimeout(timer);
  if (!sessionStorage.token) return signedIn(false);
  let replies;
  try {
    replies = await Promise.all([get("v1/status"), get("v1/popularity")]);
  } catch (error) {
    if (error.status === 401) {
      sessionStorage.removeItem("token");
      alerts(["That is not this node's token."]);
      return signedIn(false);
    }
    alerts(["The node does not answer. What is shown here is from before; trying again."]);
  }
  clearTimeout(timer);
  timer = setTimeout(poll, POLL_MS);
  if (replies) {
    show(...replies);
    signedIn(true);
  }
}

// The token comes after the #, which a browser sends to no server, and is then taken out of the address bar.
function start() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.token = token;
    history.replaceState(null, "", location.pathname);
  }
  poll();
}

function verdict({ name, type, source, zone, hops, level, version, queries_per_second, nearby, blocking }) {
  const where = {
    own: zone ? `is answered from the own zone ${zone}` : "is answered from an own record.",
    hosts: "is answered from a hosts or lease file.",
    blocked: `is blocked by ${blocking.rule}${blocking.list ? ` in the list ${blocking.list}` : ""}${blocking.alias ? `, for its alias ${blocking.alias}` : "."}`,
    special: "is answered without a lookup.",
    local: nearby?.role === "copy" ? "is answered from this node's near copy." : "is answered from this node's copy.",
    peer: nearby?.role === "asker" ? `is looked up nearby, at ${nearby.from}.` : `is answered from a peer's copy, at hop ${hops}.`,
    legacy: "has no live copy, so the last node of this route would fetch it.",
  }[source];
  const spread = level === null ? "on its home and backups only" : level === 0 ? "on every node" : `at level ${level}`;
  return `${name} ${type} ${where}` + (version ? ` It is ${spread}, and gets ${number(queries_per_second)} queries a second.` : "");
}

$("explain").addEventListener("submit", async event => {
  event.preventDefault();
  const question = new URLSearchParams({ name: $("explain-name").value.trim(), type: $("explain-type").value.trim() });
  const explained = await get(`v1/explain?${question}`).catch(error => error);
  $("verdict").textContent = explained instanceof Error ? explained.message : verdict(explained);
  fill($("route"), ["Hop", "Node", "Copy"], (explained.route ?? []).map(({ id, addr, copy }, hop) => [
    hop,
    `${short(id)}, ${hop ? addr : "this node"}${id === explained.home?.id ? " (home)" : ""}`,
    !copy ? "none" : copy.ttl === null ? "expired" : `${copy.ttl} s left`,
  ]));
});

$("sign-in").addEventListener("submit", event => {
  event.preventDefault();
  sessionStorage.token = $("token").value.trim();
  $("token").value = "";
  poll();
});

addEventListener("hashchange", start);
start();
