// The dialog that says how a name is answered.

import { get } from "./api.js";
import { number } from "./charts.js";
import { $, element, fill, short, update } from "./dom.js";
import { edit, onSubmit } from "./forms.js";
import { describe } from "./pools.js";

function showRoute({ alone, route, home, level, version, queries_per_second, nearby }) {
  const spread = level === null ? "on its home and backups only" : level === 0 ? "on every node" : `at level ${level}`;
  $("ring-details").hidden = alone || !route.length;
  update($("spread"), [
    version ? `The answer is held ${spread}, and gets ${number(queries_per_second)} queries a second.` : "No node holds the answer.",
    { copy: "This node has a near copy.", asker: `It is looked up nearby, at ${nearby?.from}.` }[nearby?.role] ?? "",
  ].join(" "));
  fill($("route"), ["Hop", "Node", "Copy"], route.map(({ id, addr, copy }, hop) => [
    hop,
    `${short(id)}, ${hop ? addr : "this node"}${id === home?.id ? " (home)" : ""}`,
    !copy ? "none" : copy.ttl === null ? "expired" : `${copy.ttl} s left`,
  ]));
}

function show(explained) {
  update($("verdict"), [...explained.summary.map(text => element("p", text)), ...(explained.pool?.members.map(describe) ?? [])]);
  showRoute(explained);
}

function clear() {
  update($("verdict"), []);
  Object.assign($("ring-details"), { hidden: true, open: false });
}

export async function explain(question) {
  const explained = await get("explain", question);
  clear();
  show(explained);
  // The focus is kept out of the fields, where it would bring up a phone's keyboard over the answer.
  edit($("explain"), question, $("close"));
}

$("open-explain").addEventListener("click", () => {
  clear();
  edit($("explain"));
});

onSubmit($("explain"), async ({ name, type, client }) => {
  clear();
  show(await get("explain", { name: name.value.trim(), type: type.value.trim(), client: client.value.trim() || null }));
}, true);
