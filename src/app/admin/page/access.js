// The ring's users, tokens and update keys.

import { call, get } from "./api.js";
import { open } from "./dialogs.js";
import { $, button, element, fill, sentence, update } from "./dom.js";
import { deletion, edit, invalid, onSubmit, outcome, report, words } from "./forms.js";

const userForm = $("user");
let latestUsers = [], editedUser;

export const load = () => Promise.all([get("users"), get("tokens"), get("keys")]);

export function show([{ users }, { tokens }, { keys, notes }]) {
  latestUsers = users;
  fill($("user-list"), ["User", "Role", ""], users.map(user =>
    [user.name, user.role, [button("Edit", `the user ${user.name}`, () => changeUser(user)), deleteButton("user", user)]]),
    "There are no users. Add one with the role admin for yourself, and you can sign in with a name and a password on any node.");
  fill($("token-list"), ["Token", "Role", ""], tokens.map(token => [token.name, token.role, deleteButton("token", token)]),
    "There are no tokens. A token lets a program use the API.");
  fill($("key-list"), ["Key", "May update", "Types", "May transfer", ""], keys.map(keyRow),
    "There are no update keys. A key lets a program such as certbot or a DHCP server change records over DNS.");
  update($("key-notes"), notes.map(sentence).join(" "));
}

function deleteButton(kind, { name }) {
  const what = `the ${kind} ${name}`;
  return button("Delete", what, deletion(what, () => call("DELETE", `${kind}s`, { name })));
}

function keyRow(key) {
  const { name, names, types, transfer, read_only } = key;
  const updates = read_only ? ["nothing", "–"] : [names.join(", ") || "any name", types.join(", ") || "all"];
  return [name, ...updates, !transfer ? "no" : names.length ? `the zones of ${names.join(", ")}` : "any zone", deleteButton("key", key)];
}

// Without a user, the form is for a new one.
function changeUser(user) {
  const { name, password } = userForm.elements;
  editedUser = user;
  name.readOnly = Boolean(user);
  password.required = !user;
  update($("user-title"), user ? "Change a user" : "Add a user");
  update($("password-label"), user ? "New password, if it is to change. That signs the user out everywhere" : "Password");
  edit(userForm, user && { name: user.name, role: user.role }, user && userForm.elements.role);
}

$("add-user").addEventListener("click", () => changeUser());
userForm.closest("dialog").addEventListener("close", ({ target }) => target.open || userForm.reset());

// Only what was changed is sent, so that a new password cannot bring back a role that someone else has taken away.
onSubmit(userForm, async ({ name, role, password }) => {
  const user = { name: name.value.trim(), role: role.value === editedUser?.role ? null : role.value, password: password.value || null };
  const isTaken = !editedUser && latestUsers.some(held => held.name.toLowerCase() === user.name.toLowerCase());
  if (isTaken) throw invalid("name", "there is a user of that name already");
  report(`saved the user ${user.name}`, await call("PUT", "users", {}, user));
});

// The reply's notes go into the dialog, which would cover a notice.
async function reveal(form, what, secret, confirmation) {
  form.closest("dialog").close();
  update($("secret-title"), `Copy ${what} now`);
  update($("secret-notes"), `It is shown only this once. ${outcome("created", confirmation)}`);
  update($("copied"), "");
  Object.assign($("secret-text"), { value: secret, rows: secret.split("\n").length + 1 });
  dispatchEvent(new Event("changed"));
  await open($("secret"));
  $("secret-text").value = "";
}

onSubmit($("token"), async ({ name, role }) => {
  const wanted = { name: name.value.trim(), role: role.value };
  const created = await call("POST", "tokens", {}, wanted);
  reveal($("token"), `the token ${wanted.name}`, created.token, created);
}, true);

onSubmit($("key"), async ({ name, names, types, transfer, read_only }) => {
  const scope = { names: words(names.value), types: words(types.value), transfer: transfer.checked, read_only: read_only.checked };
  const created = await call("POST", "keys", {}, { name: name.value.trim(), ...scope });
  reveal($("key"), `the key ${created.name}`, `key "${created.name}" {\n\talgorithm ${created.algorithm};\n\tsecret "${created.secret}";\n};\n`, created);
}, true);

// A page that came over plain HTTP has no `navigator.clipboard`, but may still copy its selection.
$("copy").addEventListener("click", async () => {
  $("secret-text").select();
  const isCopied = document.execCommand("copy") || await navigator.clipboard?.writeText($("secret-text").value).then(() => true, () => false);
  update($("copied"), isCopied ? "Copied." : element("span", "The browser does not let the page copy. Copy the selected text yourself.", "bad"));
});
