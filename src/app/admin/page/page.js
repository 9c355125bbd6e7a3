// Switching tabs, and keeping the open one up to date.

import { forgetReplies, get } from "./api.js";
import { bearer, keepTabToken } from "./credential.js";
import { closeAll } from "./dialogs.js";
import { $, short, span, update } from "./dom.js";
import { showPauses } from "./pause.js";
import { place } from "./place.js";
import { admit, alert, askToSignIn, isAdmin, isSignedIn, noteAcceptance, noteRefusal } from "./session.js";
import "./backup.js";
import "./explain.js";
import * as access from "./access.js";
import * as blocking from "./blocking.js";
import * as changes from "./changes.js";
import * as clients from "./clients.js";
import * as groups from "./groups.js";
import * as members from "./members.js";
import * as node from "./node.js";
import * as overview from "./overview.js";
import * as pools from "./pools.js";
import * as queries from "./queries.js";
import * as records from "./records.js";
import * as settings from "./settings.js";

const POLL_MS = 2000;
// Each has `load`, which fetches what it needs, and `show`, which gets that and the node's status. It may have `enter`,
// which gets the filter in the address, and `leave`.
const TABS = { overview, queries, clients, groups, blocking, records, pools, members, settings, changes, access, node };
let timer, entered, polls = 0;

function openTab() {
  const { tab } = place();
  return Object.hasOwn(TABS, tab) && (tab !== "access" || isAdmin()) ? tab : "overview";
}

function showNode({ name, id, version, uptime_seconds }) {
  document.title = `${name} · beehive`;
  update($("name"), name);
  update($("about"), `${short(id)} · version ${version} · up ${span(uptime_seconds)}`);
}

// A poll that a later one has overtaken shows nothing. Each asks who is signed in, since a role may change at any time.
async function poll(wasAskedFor = false) {
  clearTimeout(timer);
  const [number, tab] = [++polls, TABS[openTab()]];
  $("sign-out").hidden = !bearer();
  if (!bearer()) return askToSignIn();
  if (wasAskedFor) forgetReplies();
  if (document.hidden) return;
  const requests = [get("session"), Promise.all(isSignedIn() ? [get("status"), tab.load(wasAskedFor)] : [])];
  const [caller, replies] = await Promise.all(requests.map(request => request.catch(error => error)));
  if (number !== polls) return;
  if (!(caller instanceof Error) && admit(caller)) return start();
  timer = setTimeout(poll, POLL_MS);
  const failure = [caller, replies].find(reply => reply instanceof Error);
  if (failure?.status === 401) return noteRefusal();
  if (failure) {
    const cause = failure.status ? `The node replies: ${failure.message}.` : "The node does not answer.";
    return alert(`${cause} ${isSignedIn() ? "What is shown here is from before; trying" : "Trying"} again.`);
  }
  noteAcceptance();
  const [status, loaded] = replies;
  alert("");
  showNode(status);
  showPauses(status);
  tab.show(loaded, status, wasAskedFor);
}

// The token comes after the #, which a browser sends to no server, and is then taken out of the address bar.
function start() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    keepTabToken(token);
    history.replaceState(null, "", location.pathname);
  }
  for (const name of Object.keys(TABS)) {
    $(`tab-${name}`).hidden = name !== openTab();
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === openTab() ? "page" : null;
  }
  closeAll();
  if (entered !== TABS[openTab()]) scrollTo(0, 0);
  document.querySelector("nav [aria-current]").scrollIntoView({ block: "nearest", inline: "center" });
  entered?.leave?.();
  entered = TABS[openTab()];
  entered.enter?.(place().filter);
  poll(true);
}

addEventListener("caller", start);
addEventListener("hashchange", start);
addEventListener("changed", () => poll(true));
document.addEventListener("visibilitychange", () => poll());
start();
