// The ring's settings, and the nodes that override them.

import { call, get } from "./api.js";
import { confirmed } from "./dialogs.js";
import { $, button, element, fill, sentence, update } from "./dom.js";
import { attempt, edit, invalid, onSubmit, report, words } from "./forms.js";

let latest = [];

export const load = () => get("settings");

// A change that fails its trial is made only if the operator insists. Returns null if it is not made.
export async function tried(change) {
  try {
    return await change(false);
  } catch (error) {
    if (error.field !== "force") throw error;
    const objection = sentence(error.message.split(" Nothing was changed")[0]);
    return await confirmed(`${objection} Nothing has been changed. This may stop DNS for your clients.`, "Do it anyway") ? change(true) : null;
  }
}

export function show({ settings, notes }) {
  latest = settings;
  update($("setting-names"), settings.map(({ name }) => Object.assign(element("option"), { value: name })));
  update($("setting-notes"), notes.map(note => element("li", sentence(note))));
  const isSet = ({ source, overrides }) => source === "ring" || overrides.length > 0;
  const head = ["Setting", "Value", "From", "Overridden on", ""];
  fill($("setting-list"), head, settings.filter(isSet).map(row), "Every setting is at its default on every node.");
  fill($("default-list"), head, settings.filter(setting => !isSet(setting)).map(row));
}

function row({ name, values, source, overrides }) {
  const own = ({ node, source, name: key, values }) =>
    element("p", [`${node}: ${key === name ? "" : `${key} `}${values.join(" ")} `, element("span", `(its ${source})`, "hint")]);
  const unset = attempt(async () => {
    if (!await confirmed(`Put ${name} back to its default?`, "Unset")) return;
    const done = await tried(force => call("DELETE", "settings", { name, force }));
    if (done) report(`unset ${name}`, done);
  });
  return [name, values.join(" ") || "–", source === "ring" ? "the ring" : source, overrides.map(own), [
    button("Edit", `the setting ${name}`, () => change(name)),
    ...(source === "ring" ? [button("Unset", `the setting ${name}`, unset)] : []),
  ]];
}

const chosen = () => latest.find(({ name }) => name === $("setting").elements.name.value.trim());

function explain() {
  const setting = chosen();
  const form = setting?.takes_files ? " Paste the file's text." : setting?.repeats ? " Give all its values, one on each line." : "";
  $("setting-help").textContent = setting ? sentence(setting.help) + form : "";
}

function change(name) {
  const { values, takes_files } = latest.find(setting => setting.name === name);
  edit($("setting"), { name, values: takes_files ? "" : values.join("\n") }, $("setting").elements.values);
  explain();
}

$("setting").elements.name.addEventListener("input", explain);
$("setting").addEventListener("reset", () => $("setting-help").replaceChildren());

onSubmit($("setting"), async fields => {
  const [name, text] = [fields.name.value.trim(), fields.values.value];
  const values = chosen()?.repeats && !chosen().takes_files ? words(text) : [text];
  const done = await tried(force => call("PUT", "settings", {}, { name, values, force }));
  if (!done) throw invalid("values", "nothing was changed");
  report(`set ${name}`, done);
});

$("adopt").addEventListener("click", attempt(async () => {
  const done = await call("POST", "settings/adopt");
  const advice = done.settings.length ? ["each node's own values still win, so take them out of its settings and reload it"] : [];
  report(`set ${done.settings.join(", ")}`, { ...done, notes: [...done.notes, ...advice] });
}));
