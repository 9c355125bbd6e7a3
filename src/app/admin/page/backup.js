// Downloading a backup, and restoring one after showing what that changes.

import { call, fetchFile } from "./api.js";
import { open } from "./dialogs.js";
import { $, counted, element, fill, sentence, update } from "./dom.js";
import { notify, onSubmit, report } from "./forms.js";
import { tried } from "./settings.js";

const MAX_ROWS = 500;
const ACTIONS = ["delete", "change", "add"];

onSubmit($("backup"), async fields => {
  const response = await fetchFile("export", { secrets: fields.secrets.checked });
  const href = URL.createObjectURL(await response.blob());
  Object.assign(element("a"), { href, download: `beehive-${new Date().toISOString().slice(0, 10)}.zip` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  notify(["downloaded the backup", ...JSON.parse(decodeURIComponent(response.headers.get("Beehive-Notes")))].map(sentence).join(" "));
});

// Deletions come first, so that they are among the rows that are shown.
async function approved({ differences, notes }) {
  const groups = ACTIONS.map(action => differences.filter(difference => difference.action === action));
  const counts = groups.map((group, place) => `${ACTIONS[place]} ${counted(group.length, "thing")}`);
  $("restore-summary").textContent = `Restoring will ${counts[0]}, ${counts[1]} and ${counts[2]}.` +
    (differences.length > MAX_ROWS ? ` These are the first ${MAX_ROWS}; beehive diff shows all.` : "");
  update($("restore-notes"), notes.map(note => element("li", note)));
  fill($("differences"), ["Action", "What", "Now", "Afterwards"], groups.flat().slice(0, MAX_ROWS).map(({ action, kind, name, before, after }) =>
    [element("span", action, action === "delete" ? "bad tight" : "tight"), `${kind} ${name}`, before ?? "–", after ?? "–"]));
  return await open($("review")) === "yes";
}

onSubmit($("restore"), async fields => {
  const [archive, options] = [fields.body.files[0], { prune: fields.prune.checked, skip_dynamic: fields.skip_dynamic.checked }];
  const preview = await call("POST", "apply", { ...options, dry_run: true }, archive);
  if (!preview.differences.length) return report("", preview);
  if (!await approved(preview)) return;
  const done = await tried(force => call("POST", "apply", { ...options, force, deletions: preview.deletions }, archive));
  if (done) report(`made ${counted(done.changed, "change")}`, done);
});
