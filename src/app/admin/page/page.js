// Signing in, switching tabs, and keeping the open one up to date.

import { forgetReplies, get } from "./api.js";
import { closeAll } from "./dialogs.js";
import { $, element, short, span, update } from "./dom.js";
import { showPauses } from "./pause.js";
import { place } from "./place.js";
import "./backup.js";
import "./explain.js";
import * as blocking from "./blocking.js";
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
const TABS = { overview, queries, clients, groups, blocking, records, pools, members, settings, node };
let timer, entered, polls = 0;

const alert = text => update($("alerts"), text ? element("li", text) : []);
const openTab = () => Object.hasOwn(TABS, place().tab) ? place().tab : "overview";

function signedIn(yes) {
  $("sign-in").hidden = yes;
  document.querySelector("main").hidden = document.querySelector("nav").hidden = $("tools").hidden = !yes;
  if (yes) return;
  closeAll();
  $("token").focus();
}

function showNode({ name, id, version, uptime_seconds }) {
  document.title = `${name} · beehive`;
  update($("name"), name);
  update($("about"), `${short(id)} · version ${version} · up ${span(uptime_seconds)}`);
}

// A poll that a later one has overtaken shows nothing.
async function poll(wasAskedFor = false) {
  clearTimeout(timer);
  if (!sessionStorage.token) return signedIn(false);
  if (document.hidden) return;
  if (wasAskedFor) forgetReplies();
  const [number, tab] = [++polls, TABS[openTab()]];
  const replies = await Promise.all([get("status"), tab.load(wasAskedFor)]).catch(error => error);
  if (number !== polls) return;
  if (replies.status === 401) {
    sessionStorage.removeItem("token");
    alert("That is not this node's token.");
    return signedIn(false);
  }
  timer = setTimeout(poll, POLL_MS);
  if (replies instanceof Error) {
    const cause = replies.status ? `The node replies: ${replies.message}.` : "The node does not answer.";
    return alert(`${cause} What is shown here is from before; trying again.`);
  }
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
    sessionStorage.token = token;
    history.replaceState(null, "", location.pathname);
  }
  for (const name of Object.keys(TABS)) {
    $(`tab-${name}`).hidden = name !== openTab();
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === openTab() ? "page" : null;
  }
  closeAll();
  signedIn(Boolean(sessionStorage.token));
  if (entered !== TABS[openTab()]) scrollTo(0, 0);
  document.querySelector("nav [aria-current]").scrollIntoView({ block: "nearest", inline: "center" });
  entered?.leave?.();
  entered = TABS[openTab()];
  entered.enter?.(place().filter);
  poll(true);
}

$("sign-in").addEventListener("submit", event => {
  event.preventDefault();
  sessionStorage.token = $("token").value.trim();
  $("token").value = "";
  start();
});

addEventListener("hashchange", start);
addEventListener("changed", () => poll(true));
document.addEventListener("visibilitychange", () => poll());
start();
