// Signing in and out, and who is signed in. The rules at the top of page.css hide what that role may not do.

import { call, forgetReplies } from "./api.js";
import { SESSION_KEY, bearer, dropSession, dropTabToken, hasTabToken, keepSession, keepTabToken } from "./credential.js";
import { closeAll } from "./dialogs.js";
import { $, element, sentence, update } from "./dom.js";
import { clearError, notify, onSubmit } from "./forms.js";

// A node that has just started or joined may not have a session yet, so this many refusals in a row close nothing.
const DOUBTS = 2;
const forms = [$("sign-in"), $("token-sign-in")];
let caller = null, refusals = 0;

export const isSignedIn = () => caller !== null;
export const isAdmin = () => caller?.role === "admin";
export const alert = text => update($("alerts"), text ? element("li", text) : []);

const announce = () => dispatchEvent(new Event("caller"));

// Nothing that one person or role was shown stays for the next.
function become(next) {
  caller = next;
  closeAll();
  forgetReplies();
  for (const table of document.querySelectorAll("table")) table.replaceChildren();
  for (const form of document.querySelectorAll("dialog form")) form.reset();
  document.body.dataset.role = next?.role ?? "";
  update($("who"), next ? `${next.who.replace(/^user /, "")} · ${next.role}` : "");
  for (const part of document.querySelectorAll("main, nav, #open-explain, #open-pause")) part.hidden = !next;
  if (!next) return;
  $("entrance").hidden = true;
  for (const form of forms) {
    form.reset();
    clearError(form);
  }
}

// Takes the reply of `GET session`. Returns whether that is another person or role than before.
export function admit(reply) {
  const isNew = reply.who !== caller?.who || reply.role !== caller.role;
  if (isNew) become(reply);
  return isNew;
}

export const noteAcceptance = () => void (refusals = 0);

export function askToSignIn() {
  if (caller) become(null);
  if (!$("entrance").hidden) return;
  $("entrance").hidden = false;
  $("sign-in").elements.name.focus();
}

// A refused session stays stored and is tried on, since the next node may take it. A new sign-in replaces it.
export function noteRefusal() {
  if (hasTabToken()) {
    dropTabToken();
    const objection = "That token is not this node's own, nor one that the ring has.";
    if (bearer()) notify(objection, true);
    else alert(objection);
    return announce();
  }
  if (caller && ++refusals <= DOUBTS) return alert("This node does not know your sign-in. What is shown here is from before; trying again.");
  alert("Your sign-in has ended, or this node has not heard of it yet. Sign in again.");
  askToSignIn();
}

onSubmit($("sign-in"), async ({ name, password }) => {
  const { token, ...reply } = await call("POST", "session", {}, { name: name.value, password: password.value }).catch(error => {
    if (error.status !== 401) throw error;
    password.select();
    throw Object.assign(error, { message: "the name or the password is wrong", field: "password" });
  });
  dropTabToken();
  keepSession(token);
  noteAcceptance();
  alert("");
  become(reply);
  announce();
});

onSubmit($("token-sign-in"), ({ token }) => {
  keepTabToken(token.value.trim());
  token.value = "";
  announce();
});

// The browser forgets the session at once, whether or not a node is there to end it.
$("sign-out").addEventListener("click", () => {
  dropTabToken();
  const ending = bearer() && call("DELETE", "session");
  dropSession();
  alert("");
  announce();
  ending?.then(({ notes }) => notify(["signed out", ...notes].map(sentence).join(" ")), ({ message }) =>
    notify(`This browser has forgotten your sign-in, but could not end it on the nodes. ${sentence(message)}`, true));
});

// Another tab has signed in or out.
addEventListener("storage", ({ key }) => {
  if (hasTabToken() || (key !== SESSION_KEY && key !== null)) return;
  alert("");
  announce();
});
