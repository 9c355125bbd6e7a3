// Pools, and the state of their members.

import { call } from "./api.js";
import { number } from "./charts.js";
import { $, button, element, fill, when } from "./dom.js";
import { deletion, edit, numberIn, onSubmit, report, words } from "./forms.js";

// A row's buttons outlive changes that the row does not show, so they look the pool up here.
let latest = [];

export const load = () => null;

export function show(_, { pools }) {
  latest = pools;
  fill($("pool-list"), ["Pool", "Members", ""], pools.map(({ name, check, interval_seconds, nearest, members }) => [
    [name, element("p", `${check} every ${interval_seconds} s${nearest ? ", nearest" : ""}`, "hint")],
    members.map(describe),
    [
      button("Edit", `the pool ${name}`, () => change(latest.find(pool => pool.name === name))),
      button("Delete", `the pool ${name}`, deletion(`the pool ${name}`, () => call("DELETE", "pools", { name }))),
    ],
  ]), "There are no pools. A pool is a name that gives those of several servers that are up.");
}

export function describe({ addr, backup, state, down_since, checkers, rtt_ms, load, share }) {
  const findings = [...Map.groupBy(checkers, checker => checker.error ?? "up")];
  const facts = [
    ...findings.map(([finding, nodes]) => `${finding} (${nodes.map(checker => checker.node).join(", ")})`),
    ...(rtt_ms === null ? [] : [`${number(rtt_ms)} ms away`]),
    ...(share > 0 && share < 1 ? [`in ${Math.round(100 * share)}% of answers`] : []),
    ...(load === null ? [] : [`load ${number(load)}`]),
  ];
  const shown = element("span", down_since ? `down since ${when(down_since)}` : state, { up: "good", down: "bad" }[state]);
  return element("p", [`${addr}${backup ? " (backup)" : ""} `, shown, element("span", ` ${facts.join("; ")}`, "hint")]);
}

function change({ name, members, check, no_verify, interval_seconds, ttl, nearest, low_watermark, high_watermark }) {
  const addresses = backup => members.filter(member => member.backup === backup).map(member => member.addr).join(" ");
  edit($("pool"), { name, members: addresses(false), backups: addresses(true), check, no_verify, interval_seconds, ttl, nearest, low_watermark, high_watermark });
}

onSubmit($("pool"), async fields => {
  const pool = {
    name: fields.name.value.trim(),
    members: words(fields.members.value),
    backups: words(fields.backups.value),
    check: fields.check.value,
    no_verify: fields.no_verify.checked,
    interval_seconds: numberIn(fields.interval_seconds),
    ttl: numberIn(fields.ttl, true),
    nearest: fields.nearest.checked,
    low_watermark: fields.nearest.checked ? numberIn(fields.low_watermark) : null,
    high_watermark: fields.nearest.checked ? numberIn(fields.high_watermark) : null,
  };
  report(`saved the pool ${pool.name}`, await call("PUT", "pools", {}, pool));
});
