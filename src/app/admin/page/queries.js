// The ring's queries, the latest first.

import { get } from "./api.js";
import { $, counted, element, fill, isInUse, sentence, update } from "./dom.js";
import { attempt, clearError, showError } from "./forms.js";
import { gapsIn, offerHistory } from "./history.js";
import { link, place } from "./place.js";
import { parametersOf, pollMsOf, showFilter } from "./query-filter.js";
import { row } from "./query-row.js";
import { SPANS } from "./spans.js";

const PAGE_ROWS = 100;
// The search that is shown: the API's reply with the rows of all its pages so far, its `filter`, and when it was `made`.
let shown = null;

export function enter(filter) {
  shown = null;
  $("live").checked = true;
  $("log").ariaBusy = "true";
  clearError($("search"));
  showFilter(filter);
}

export const leave = () => void (shown = null);

// New rows would move those that are being read or pointed at.
const isHeld = () => !$("live").checked || shown.isSearching || document.querySelector("dialog[open]")
  || (shown.queries.length > 0 && (isInUse($("log")) || $("log").getBoundingClientRect().top < 0));

export async function load(wasAskedFor) {
  const { filter } = place();
  if (shown && (isHeld() || (!wasAskedFor && performance.now() - shown.made < pollMsOf(filter)))) return shown;
  const reply = await get("log", parametersOf(filter)).catch(error => {
    if (![400, 404].includes(error.status)) throw error;
    return { error, queries: [] };
  });
  return { ...reply, queries: reply.queries.toReversed(), filter, made: performance.now() };
}

export function show(search) {
  if (search === shown || (shown && isHeld())) return;
  // The error takes the focus, so it is shown only once.
  if (search.error?.message !== shown?.error?.message) {
    clearError($("search"));
    if (search.error) showError($("search"), search.error);
  }
  shown = search;
  $("log").ariaBusy = null;
  attempt(() => searchOn(search, PAGE_ROWS))();
}

// A node with a slow disk may give a short page or an empty one, so this asks until it has enough rows.
async function searchOn(search, rows) {
  try {
    while (search === shown && search.earlier && search.queries.length < rows) {
      search.isSearching = true;
      draw();
      const { queries, earlier, silent, notes } = await get("log", { ...parametersOf(search.filter), before: search.earlier });
      Object.assign(search, { earlier, queries: [...search.queries, ...queries.toReversed()], notes: [...new Set([...search.notes, ...notes])] });
      if (silent.length) search.silent = silent;
    }
  } finally {
    search.isSearching = false;
    if (search === shown) draw();
  }
}

function draw() {
  const { error, queries, earlier, isSearching, nodes, memory_only = [], filter } = shown;
  const [isOnDisk, isRanged] = [nodes > memory_only.length, Boolean(filter.since || filter.until)];
  const empty = error ? sentence(error.message) : isSearching ? "Searching…" : !nodes ? "" : isRanged ? "No query in that time matches." : "No recent query matches.";
  fill($("log"), ["Time", "Client", "Name", "Type", "Answer", "Took", ""], queries.map(row), empty);
  update($("log-notes"), error ? "" : [...gapsIn(shown), ...(isRanged && isOnDisk && memory_only.length ? [`Only recent queries are kept by ${memory_only.join(", ")}.`] : [])].join(" "));
  update($("log-count"), [
    element("span", !queries.length ? "" : counted(queries.length, "query", "queries") + (isSearching ? " so far; searching further back…" : "")),
    ...(!earlier && !isRanged && isOnDisk ? [link("Search the earlier ones on disk too", "queries", { ...filter, since: SPANS.year.since })] : []),
  ]);
  $("earlier").hidden = !earlier;
  const lack = nodes ? "Only recent queries are kept, and only until a node restarts." : "History is off, so no queries are kept.";
  offerHistory($("log-history"), !error && !isOnDisk && lack);
}

$("earlier").addEventListener("click", attempt(async () => {
  if (!shown || shown.isSearching) return;
  const first = shown.queries.length;
  // The next poll would otherwise drop the earlier rows again.
  $("live").checked = false;
  await searchOn(shown, first + PAGE_ROWS);
  const next = [...$("log").rows[first + 1]?.querySelectorAll("a, button") ?? []].find(each => each.checkVisibility());
  next?.focus({ preventScroll: true });
}));
$("live").addEventListener("change", () => dispatchEvent(new Event("changed")));
