// The overview of the whole ring.

import { get, getSeldom } from "./api.js";
import { drawTimeline, number } from "./charts.js";
import { $, counted, element, figures, fill, short, someOf, span, update, whole } from "./dom.js";
import { offerHistory } from "./history.js";
import { pausesIn } from "./pause.js";
import { go, link, place } from "./place.js";
import { isAdmin } from "./session.js";
import { SPANS, spanOf } from "./spans.js";

const OUTCOMES = { cache: "Cached", peer: "From a peer", own: "Own names", blocked: "Blocked", stale: "Stale", upstream: "Upstream", failed: "Failed" };
export const STATES = { ok: "ok", "not-ready": "not ready", silent: "no reply", down: "down", stopped: "stopped", "older-release": "older release" };
// The ring counts as failing if this share of the queries in the last two minutes failed.
const FAILING = 0.05;
// The top names count as complete if they are from this share of the queries. The two counts are not taken at the same instant.
const COMPLETE = 0.95;
const USERS_POLL_MS = 60_000;

let drawn;

const sum = counts => counts.reduce((total, count) => total + count, 0);
const percent = (part, total) => total ? `${(100 * part / total).toFixed(1)}%` : "–";
const totalOf = (outcome, { outcomes, steps }) => sum(steps.map(step => step[outcomes.indexOf(outcome)]));
const period = () => spanOf(place().filter.span, "hour");

export function enter() {
  $("span").value = period();
}

// The ring's health must be fresh whatever the span, so it always comes from the last hour.
export function load() {
  const hour = get("overview", { span: "hour" });
  const chosen = period() === "hour" ? hour : getSeldom("overview", { span: period() }, SPANS[period()].pollMs);
  return Promise.all([hour, chosen, isAdmin() ? getSeldom("users", {}, USERS_POLL_MS) : null]);
}

export function show([hour, { queries, top, lists }, access], status) {
  const [{ nodes }, total] = [hour, sum(queries.steps.flat())];
  const up = nodes.filter(node => node.state === "ok" || (node.state === "not-ready" && node.drained));
  const isAlone = nodes.length === 1;
  showHealth(hour, status);
  $("no-users").hidden = access?.users.length !== 0;
  figures($("ring-figures"), [
    [`In the last ${period()}`, whole(total)],
    ["Blocked", percent(totalOf("blocked", queries), total)],
    ["Failed", percent(totalOf("failed", queries), total)],
    ["Without waiting", queries.without_waiting_percent === null ? "–" : `${queries.without_waiting_percent.toFixed(1)}%`],
    ["Queries a second", number(Number(sum(up.map(node => node.queries_per_second)).toFixed(2)))],
    isAlone ? ["Mean wait", `${status.waiting.mean_ms.toFixed(1)} ms`] : ["Nodes up", `${up.length} of ${nodes.length}`],
  ]);
  if (queries !== drawn) drawTimeline($("timeline"), drawn = queries);
  const outcomes = queries.outcomes.filter(outcome => outcome !== "peer" || !isAlone || totalOf(outcome, queries));
  update($("legend"), outcomes.map(outcome => element("li", `${OUTCOMES[outcome]} ${whole(totalOf(outcome, queries))}`, outcome)));
  showTop(top, total, status);
  fill($("top-lists"), ["List", "Blocked"], lists.map(({ name, count }) => [name, whole(count)]), "No list has blocked a query in this time.");
  $("nodes").parentElement.hidden = isAlone;
  fill($("nodes"), ["Node", "State", "Address", "Version", "Up", "Queries/s", "Mean wait", "Cached"], nodes.map(nodeRow));
}

function showHealth({ nodes, warnings, queries: { outcomes, steps } }, status) {
  const [failedLately, lately] = [totalOf("failed", { outcomes, steps: steps.slice(-2) }), sum(steps.slice(-2).flat())];
  const paused = pausesIn(status.blocking).map(({ whom }) => whom);
  const troubles = [
    ...(failedLately > FAILING * lately ? [`${percent(failedLately, lately)} of the latest queries failed or were refused; see why under Queries.`] : []),
    ...(warnings.length ? [`${counted(warnings.length, "warning")} ${warnings.length === 1 ? "needs" : "need"} attention.`] : []),
    ...nodes.filter(node => node.state === "not-ready" && !node.drained).map(node => `${node.name} is not ready for clients.`),
    ...(paused.length ? [`Blocking is paused for ${someOf(paused, 3)}.`] : []),
  ];
  update($("health"), troubles.join(" ") || "DNS is healthy.");
  $("health").classList.toggle("troubled", troubles.length > 0);
  const seenBy = from => !from.length || nodes.length === 1 ? "" : ` Seen by ${from.length === nodes.length ? "every node" : from.join(", ")}.`;
  update($("warnings"), warnings.map(({ text, advice, nodes: from }) =>
    element("li", [element("strong", text), element("p", advice + seenBy(from), "hint")])));
}

function nodeRow({ name, id, state, drained, addr, version, uptime_seconds, queries_per_second, mean_ms, objects }) {
  const facts = version ? [version, span(uptime_seconds), queries_per_second.toFixed(1), `${mean_ms.toFixed(1)} ms`, whole(objects)] : Array(5).fill("–");
  return [name ?? short(id), element("span", drained ? "drained" : STATES[state] ?? state, state === "ok" ? "good" : "bad"), /^(0\.0\.0\.0|\[::\]):/.test(addr) ? "this node" : addr, ...facts];
}

function showTop(top, total, { keep_history_seconds }) {
  const { since } = SPANS[period()];
  const subjects = {
    names: ({ name }) => link(name, "queries", { name, since }),
    blocked: ({ name }) => link(name, "queries", { name, show: "blocked", since }),
    clients: ({ id, client, client_name }) => link(client_name ?? client, "queries", { client: id, since }),
  };
  for (const [list, subject] of Object.entries(subjects)) {
    $(`top-${list}`).parentElement.hidden = !top;
    fill($(`top-${list}`), [list === "clients" ? "Client" : "Name", "Queries"], top?.[list].map(row => [subject(row), whole(row.count)]) ?? [], "None in this time.");
  }
  const isPartial = top?.queries < COMPLETE * total;
  update($("top-note"), isPartial ? `The top names are counted from the ${counted(top.queries, "query", "queries")} of this time that can still be looked up.` : "");
  offerHistory($("top-history"), !top ? "History is off, so there are no top names or clients." : isPartial && !keep_history_seconds && "Only recent queries are kept.");
}

$("span").addEventListener("change", () => go("overview", { span: $("span").value }));
addEventListener("resize", () => drawn && drawTimeline($("timeline"), drawn));
