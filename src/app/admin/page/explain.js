// The dialog that says how a name is answered.

import { get } from "./api.js";
import { number } from "./charts.js";
import { $, fill, short } from "./dom.js";
import { describe } from "./pools.js";

function verdict({ name, type, source, zone, group, target, hops, level, version, queries_per_second, nearby, blocking, pool }) {
  const gives = `a pool, which gives ${pool?.members.filter(member => member.share > 0).map(member => member.addr).join(", ")}.`;
  const where = {
    group: `is answered from the records of the group ${group}.`,
    "safe-search": `gets the addresses of ${target}, for safe search.`,
    own: pool ? `is an own alias of ${gives}` : zone ? `is answered from the own zone ${zone}` : "is answered from an own record.",
    pool: `is ${gives}`,
    hosts: "is answered from a hosts or lease file.",
    reverse: "is answered with the name of the own record that has this address.",
    blocked: `is blocked by ${blocking.rule}${blocking.list ? ` in the list ${blocking.list}` : ""}${blocking.alias ? `, for its alias ${blocking.alias}` : "."}`,
    special: "is answered without a lookup.",
    local: nearby?.role === "copy" ? "is answered from this node's near copy." : "is answered from this node's copy.",
    peer: nearby?.role === "asker" ? `is looked up nearby, at ${nearby.from}.` : `is answered from a peer's copy, at hop ${hops}.`,
    legacy: "has no live copy, so the last node of this route would fetch it.",
  }[source];
  const spread = level === null ? "on its home and backups only" : level === 0 ? "on every node" : `at level ${level}`;
  const allowed = blocking.rule && !blocking.blocked ? ` It is allowed by ${blocking.rule}${blocking.list ? ` in the list ${blocking.list}` : ""}.` : "";
  const groups = blocking.groups.length ? ` The client is in ${blocking.groups.join(" and ")}.` : "";
  return `${name} ${type} ${where}${allowed}${groups}${blocking.paused ? " Blocking is paused." : ""}`
    + (version ? ` It is ${spread}, and gets ${number(queries_per_second)} queries a second.` : "");
}

export async function explain(question) {
  const explained = await get("explain", question);
  $("verdict").textContent = verdict(explained);
  if (explained.pool) fill($("route"), ["Members"], explained.pool.members.map(member => [describe(member)]));
  else fill($("route"), ["Hop", "Node", "Copy"], explained.route.map(({ id, addr, copy }, hop) => [
    hop,
    `${short(id)}, ${hop ? addr : "this node"}${id === explained.home?.id ? " (home)" : ""}`,
    !copy ? "none" : copy.ttl === null ? "expired" : `${copy.ttl} s left`,
  ]));
  $("explanation").showModal();
}

$("close").addEventListener("click", () => $("explanation").close());
