// The ring's floating addresses and its members.

import { call, get } from "./api.js";
import { confirmed } from "./dialogs.js";
import { $, button, element, fill, short, when } from "./dom.js";
import { attempt, onSubmit, report } from "./forms.js";
import { STATES } from "./overview.js";

export const load = () => get("nodes");

const ask = (question, verb, done, work) => attempt(async () => {
  if (await confirmed(question, verb)) report(done, await work());
});

export function show({ nodes }, { addresses }) {
  fill($("address-list"), ["Address", "Holder", "Since", "Because", "Candidates", ""], addresses.map(addressRow),
    "There are no floating addresses. Give clients one, and they do not notice when a node fails.");
  fill($("member-list"), ["Node", "Id", "State", "Holds", ""], nodes.map(memberRow));
}

function addressRow({ address, interface: on, holder, candidates }) {
  const remove = ask(`Remove the address ${address}? Clients that use it will get no answer.`, "Remove",
    `removed the address ${address}`, () => call("DELETE", "addresses", { address }));
  return [
    on ? `${address} on ${on}` : address,
    element("span", holder?.name ?? "none", holder ? "good" : "bad"),
    holder ? when(holder.since) : "–",
    holder?.reason ?? "–",
    candidates.join(", ") || "none",
    button("Remove", `the address ${address}`, remove),
  ];
}

function memberRow({ id, name, state, drained, addresses }) {
  const act = (label, question, method, route, done) => button(label, name, ask(question, label, `marked ${name} as ${done}`, () => call(method, route, { node: id })));
  const isGone = state === "down" || state === "stopped";
  const shown = !drained ? STATES[state] ?? state : state === "not-ready" ? "drained" : `${STATES[state] ?? state}, drained`;
  return [name, short(id), element("span", shown, state === "ok" ? "good" : "bad"), addresses.join(", ") || "–", [
    ...(drained ? [act("Resume", `Let ${name} take clients again?`, "DELETE", "drain", "resumed")] : []),
    ...(drained || isGone ? [] : [act("Drain", `Drain ${name}? It gives up its addresses, and still answers.`, "PUT", "drain", "drained")]),
    ...(isGone ? [act("Forget", `Forget ${name} for good, with its local names?`, "DELETE", "nodes", "forgotten")] : []),
  ]];
}

onSubmit($("address"), async fields => {
  const address = fields.address.value.trim();
  report(`added the address ${address}`, await call("PUT", "addresses", {}, { address, interface: fields.interface.value.trim() || null }));
});
