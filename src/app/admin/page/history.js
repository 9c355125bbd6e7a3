// Saying that queries are not kept, and offering to keep them.

import { call, get } from "./api.js";
import { confirmed } from "./dialogs.js";
import { element, sentence, short, update } from "./dom.js";
import { attempt, report } from "./forms.js";
import { tried } from "./settings.js";

const NAME = "keep-history";
const QUESTION = "Keep history for 7 days? Every node will then write each query to its disk: the time, the client's address and MAC address, "
  + "the name and the answer. Counts for each client stay for a year. Whoever can read a node's data directory can see who asked what. "
  + `Unsetting ${NAME} under Settings deletes all of that.`;

const keep = attempt(async () => {
  // The ring may have a longer time that these nodes override, and the others would delete what they have beyond 7 days.
  const { overrides } = (await get("settings")).settings.find(({ name }) => name === NAME);
  if (overrides.length) throw new Error(`${NAME} is in the own settings of ${overrides.map(({ node }) => node).join(", ")}; change it there`);
  if (!await confirmed(QUESTION, "Keep history", false)) return;
  const done = await tried(force => call("PUT", "settings", {}, { name: NAME, values: ["7d"], force }));
  if (done) report("turned history on", done);
});

// `lack` says what is missing without history. If it is empty, so is the paragraph.
export function offerHistory(paragraph, lack) {
  const offer = element("button", "Keep history for 7 days", "quiet small");
  offer.addEventListener("click", keep);
  update(paragraph, lack ? [element("span", lack), offer] : []);
}

// What a reply lacks, in sentences.
export const gapsIn = ({ silent, nodes, without_history, notes }) => [
  ...notes.map(sentence),
  ...(silent.length ? [`No reply from ${silent.map(node => node.name ?? short(node.id)).join(", ")}.`] : []),
  ...(nodes && without_history.length ? [`No history is kept by ${without_history.join(", ")}.`] : []),
];
