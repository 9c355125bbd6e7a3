// Own records, zones and purges.

import { call, get } from "./api.js";
import { confirmed } from "./dialogs.js";
import { $, button, element, fill, update, whole } from "./dom.js";
import { attempt, deletion, edit, invalid, numberIn, onSubmit, report } from "./forms.js";
import { offerOneOf, scope } from "./group-fields.js";
import { go, place } from "./place.js";

const LIMIT = 500;
// A larger zone would make the browser hang.
const MAX_EDITED = 20_000;
const SOURCES = { file: "zone file", change: "changed in zone", override: "no zone", hosts: "hosts file", group: "no zone" };
const filterFields = $("record-filter").elements;

const selected = ({ name, group }, limit) => get("records", { name: name || null, group: group || null, groups: !group, limit });

export function enter({ name = "", group = "" }) {
  filterFields.name.value = name;
  offerOneOf(filterFields.group, [], "Any client", group);
}

export const load = () => Promise.all([selected(place().filter, LIMIT), get("zones"), get("groups")]);

export function show([{ records, truncated }, { zones }, { groups }], { pools }) {
  // A deleted group is still offered while it has records, so that editing those cannot show them to all clients.
  const groupNames = [...groups.map(group => group.name), ...records.flatMap(record => record.group ?? []), filterFields.group.value];
  offerOneOf($("record").elements.group, groupNames);
  offerOneOf(filterFields.group, groupNames, "Any client");
  filterFields.group.closest("label").hidden = filterFields.group.length === 1;
  const sets = [...Map.groupBy(records, ({ name, type, source, group }) => JSON.stringify([name, type, source === "hosts", group])).values()];
  // The last set may lack some of its records, and saving it would delete those.
  if (truncated) sets.pop();
  fill($("record-list"), ["Name", "Type", "TTL", "Values", "For", "From", ""], sets.map(set => setRow(set, pools)), "There are no own records here.");
  update($("record-note"), truncated ? "There are more records; show one name at a time to find them." : "");
  fill($("zones"), ["Zone", "Serial", "Records in its file", "Changed sets", ""], zones.map(zoneRow), "There are no zones.");
}

function setRow(set, pools) {
  const [{ name, type, ttl, source, group }] = set;
  const [values, what] = [set.map(record => record.data), `the ${type} records of ${name}${group ? ` for ${scope(group)}` : ""}`];
  const isHidden = !group && ["A", "AAAA", "CNAME"].includes(type) && pools.some(pool => pool.name === name);
  return [name, type, ttl, values.map(value => element("p", value)), scope(group), SOURCES[source] + (isHidden ? ", hidden by a pool" : ""), source === "hosts" ? [] : [
    button("Edit", what, () => edit($("record"), { name, type, ttl, group, data: values.join("\n") })),
    button("Delete", what, deletion(what, () => call("DELETE", "records", { name, type, group }))),
  ]];
}

function zoneRow({ origin, serial, file_records, changed_sets }) {
  const what = `the zone ${origin}`;
  // Written records must stay out of the file, or the next version of the file would delete them.
  const change = attempt(async () => {
    if (file_records > MAX_EDITED) throw new Error("this zone is too large to edit here; use `beehive zone export`");
    edit($("zone"), { origin, body: await get("zone", { origin, file_only: true }) });
  });
  return [origin, serial, whole(file_records), whole(changed_sets),
    [button("Edit", what, change), button("Delete", what, deletion(what, () => call("DELETE", "zone", { origin })))]];
}

onSubmit($("record"), async ({ name, type, ttl, data, group }) => {
  const values = data.value.split("\n").map(line => line.trim()).filter(Boolean);
  const set = { name: name.value.trim(), type: type.value.trim(), ttl: numberIn(ttl, true), data: values, group: group.value || null };
  report(`saved the ${set.type} records of ${set.name}${set.group ? ` for ${scope(set.group)}` : ""}`, await call("PUT", "records", {}, set));
});

$("add-record").addEventListener("click", () => edit($("record"), { group: filterFields.group.value }));

onSubmit($("record-filter"), async ({ name, group }) => {
  const filter = { name: name.value.trim(), group: group.value };
  await selected(filter, 1);
  go("records", filter);
});
filterFields.group.addEventListener("change", () => $("record-filter").requestSubmit());

onSubmit($("zone"), async ({ body, file, origin, force }) => {
  if (!file.files[0] === !body.value.trim()) throw invalid("body", "give either the zone's text or a file");
  const saved = await call("PUT", "zone", { origin: origin.value.trim() || null, force: force.checked }, file.files[0] ?? body.value);
  report("saved the zone", { ...saved, notes: [...saved.notes, ...saved.warnings] });
});

onSubmit($("purge"), async ({ name, subtree }) => {
  const purge = { name: name.value.trim(), subtree: subtree.checked };
  if (!purge.subtree || await confirmed(`Drop the cached answers for ${purge.name} and all below it, on every node?`, "Purge")) {
    report(`purged ${purge.name}`, await call("POST", "purge", {}, purge));
  }
});
