// The form that narrows the queries. It writes its filter to the address, and is filled from there.

import { $, update, when } from "./dom.js";
import { invalid, onSubmit, unfold } from "./forms.js";
import { go, link } from "./place.js";
import { SPANS } from "./spans.js";

const form = $("search");
const fields = form.elements;

const spanFrom = since => Object.keys(SPANS).find(name => SPANS[name].since === since);
const isTime = text => /^\d{4}-/.test(text) && !isNaN(Date.parse(text));

// The field takes the browser's time, without a zone.
function inField(time) {
  if (!isTime(time)) return "";
  const date = new Date(time);
  return new Date(date - 60_000 * date.getTimezoneOffset()).toISOString().slice(0, 16);
}

// The parameters of the API. It searches the disks only if it is given a start.
export function parametersOf({ search, name, client, show, since, until }) {
  const blocked = show === "blocked";
  return { search, name, client, blocked, rcode: blocked ? null : show, since: since ?? (until && SPANS.year.since), until };
}

export function pollMsOf({ since, until }) {
  if (Date.parse(until) < Date.now()) return Infinity;
  return since || until ? SPANS[spanFrom(since) ?? "week"].pollMs : 0;
}

export function showFilter({ search = "", name = "", client = "", show = "", since = "", until = "" }) {
  const span = !until && spanFrom(since);
  const period = span ? since : since || until ? "between" : "";
  for (const [key, value] of Object.entries({ search, name, client, show, period, since: inField(since), until: inField(until) })) fields[key].value = value;
  $("between").hidden = period !== "between";
  if (!form.contains(document.activeElement)) unfold(form, false);
  const moment = time => isTime(time) ? when(time) : `${time} ago`;
  const times = span ? [`last ${span}`] : [since && `from ${moment(since)}`, until && `to ${moment(until)}`];
  const folded = [name, client, show, ...times].filter(Boolean);
  update($("filter-summary"), folded.length ? [`${folded.join(", ")} `, link("Clear", "queries")] : []);
}

onSubmit(form, ({ search, name, client, show, period, since, until }, pressed) => {
  const time = ({ value }) => value && new Date(value).toISOString().replace(".000", "");
  const range = period.value === "between" ? { since: time(since), until: time(until) } : { since: period.value };
  if (range.until && range.until <= range.since) throw invalid("until", "the end must come after the start");
  if (pressed) unfold(form, false);
  go("queries", { search: search.value.trim(), name: name.value.trim(), client: client.value.trim(), show: show.value, ...range });
});

fields.show.addEventListener("change", () => form.requestSubmit());
fields.period.addEventListener("change", () => {
  $("between").hidden = fields.period.value !== "between";
  if ($("between").hidden) form.requestSubmit();
});
