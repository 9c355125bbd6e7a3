// The devices that use the ring, and naming, grouping and pausing them.

import { call, get, getSeldom } from "./api.js";
import { $, button, counted, element, fill, isInUse, someOf, update, when, whole } from "./dom.js";
import { edit, onSubmit, report } from "./forms.js";
import { offerOneOf, offerSomeOf, ticked } from "./group-fields.js";
import { gapsIn, offerHistory } from "./history.js";
import { pauseDevice, resume } from "./pause.js";
import { address, go, link, place } from "./place.js";
import { SPANS, spanOf } from "./spans.js";

const PAGE_ROWS = 50, SHOWN_ADDRESSES = 2;
const ORDERS = {
  name: (a, b) => !a.name - !b.name || collator.compare(a.name ?? a.id, b.name ?? b.id),
  latest: (a, b) => new Date(b.last_time ?? 0) - new Date(a.last_time ?? 0),
};
const collator = new Intl.Collator(undefined, { numeric: true });
const [filterForm, form] = [$("client-filter"), $("client")];
let latest = { clients: [] }, groupNames = [], limit = PAGE_ROWS, edited, pauses;

const span = () => spanOf(place().filter.span, "day");
const nameOf = ({ name, addresses, id }) => name ?? addresses[0] ?? id;

export function enter({ search = "", group = "", order = "" }) {
  limit = PAGE_ROWS;
  offerOneOf(filterForm.elements.group, groupNames, "Any group", group);
  for (const [name, value] of Object.entries({ search, order: Object.hasOwn(ORDERS, order) ? order : "", span: span() })) filterForm.elements[name].value = value;
}

export const load = () => Promise.all([getSeldom("clients", { span: span() }, SPANS[span()].pollMs), get("groups")]);

export function show([reply, { groups }], { blocking, keep_history_seconds }, wasAskedFor) {
  // A pause may begin or run out long before the devices are due to be loaded again.
  const pausesBefore = pauses;
  pauses = JSON.stringify(blocking.client_pauses);
  if (!wasAskedFor && pausesBefore && pauses !== pausesBefore) return dispatchEvent(new Event("changed"));
  groupNames = groups.map(({ name }) => name);
  offerOneOf(filterForm.elements.group, groupNames, "Any group");
  if (!wasAskedFor && (reply === latest || isInUse($("client-list")))) return;
  latest = reply;
  update($("client-notes"), [...gapsIn(reply), ...(reply.truncated ? ["There are more devices; these are the busiest."] : [])].join(" "));
  offerHistory($("client-history"), !reply.nodes ? "History is off, so this lists only devices that have a name, a lease or a group, and not what they ask."
    : !keep_history_seconds && "This node keeps these counts only until it restarts.");
  draw();
}

function draw() {
  const { search, group, order } = filterForm.elements;
  const terms = search.value.toLowerCase().split(/\s+/);
  const matches = ({ name, addresses, hardware, groups }) => {
    const text = [name, hardware, ...addresses, ...groups].join(" ").toLowerCase();
    return terms.every(term => text.includes(term)) && (!group.value || groups.includes(group.value));
  };
  const found = latest.clients.filter(matches).sort(ORDERS[order.value] ?? (() => 0));
  fill($("client-list"), ["Device", "Addresses", "Groups", "Activity", "Last query", ""], found.slice(0, limit).map(row),
    latest.clients.length ? "No device matches." : "No device is known yet.");
  update($("client-count"), found.length ? (found.length > limit ? `${limit} of ` : "") + counted(found.length, "device") : "");
  $("more-clients").hidden = found.length <= limit;
}

function row(client) {
  const { id, addresses, hardware, groups, paused_until, queries, blocked, last_time, last_name } = client;
  const name = nameOf(client);
  const further = addresses.filter(each => each !== name);
  return [
    [link(name, "queries", { client: id, since: SPANS[span()].since }), ...(paused_until ? [element("p", `Blocking is paused until ${when(paused_until)}`, "paused")] : [])],
    [element("p", someOf(further, SHOWN_ADDRESSES)), element("p", (hardware !== name && hardware) || "", "hint")],
    groups.join(", "),
    latest.nodes ? [element("p", counted(queries, "query", "queries")), element("p", blocked ? `${whole(blocked)} blocked` : "", "hint")] : [],
    last_time ? [element("p", when(last_time)), element("p", last_name ?? "", "hint")] : [],
    [
      // A row's buttons outlive changes that the row does not show, so this looks the device up again.
      button("Edit", name, () => change(latest.clients.find(each => each.id === id))),
      paused_until ? resume(name, { client: id }) : button("Pause", name, () => pauseDevice(id, name), "blocking"),
    ],
  ];
}

// Without a device, the form is for one that has not been seen yet.
function change(client) {
  edited = client;
  const { id, name, label, addresses = [], groups = [], member_of = [] } = client ?? {};
  const others = groups.filter(group => !member_of.includes(group));
  form.elements.client.closest("label").hidden = Boolean(client);
  form.elements.name.placeholder = (!label && name) || "optional";
  update($("client-title"), client ? nameOf(client) : "Add a device");
  update($("client-addresses"), [...new Set(client ? [...addresses, id] : [])].filter(each => each !== nameOf(client)).join(", "));
  update($("client-hint"), !groupNames.length ? ["There are no groups yet. Make one under ", link("Groups", "groups"), "."]
    : others.length ? [`It is in ${others.join(" and ")} as part of a wider member, such as a prefix. Change that under `, link("Groups", "groups"), "."] : []);
  edit(form, { client: id, name: label });
  offerSomeOf(form.elements.groups, groupNames, member_of);
}

// Only what was changed is sent, so that it cannot undo what someone else has done since the list was loaded.
onSubmit(form, async ({ client, name, groups }) => {
  const [label, chosen, before] = [name.value.trim(), ticked(groups), edited?.member_of ?? []];
  const isRegrouped = chosen.length !== before.length || chosen.some(group => !before.includes(group));
  const device = { client: client.value.trim(), ...(label !== (edited?.label ?? "") && { name: label }), ...(isRegrouped && { groups: chosen }) };
  if (Object.keys(device).length === 1) return report("", { changed: 0, notes: [] });
  report(`saved the device ${label || device.client}`, await call("PUT", "clients", {}, device));
});

$("add-client").addEventListener("click", () => change());
$("more-clients").addEventListener("click", () => {
  const first = limit;
  limit += 4 * PAGE_ROWS;
  draw();
  $("client-list").rows[first + 1].querySelector("a").focus({ preventScroll: true });
});
filterForm.addEventListener("submit", event => event.preventDefault());
filterForm.addEventListener("input", ({ target }) => {
  const filter = Object.fromEntries(new FormData(filterForm));
  if (target.name === "span") return go("clients", filter);
  // Back should not have to undo each letter.
  history.replaceState(null, "", address("clients", filter));
  limit = PAGE_ROWS;
  draw();
});
