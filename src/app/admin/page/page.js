// Signing in, switching tabs, and keeping the open one up to date.

import { get } from "./api.js";
import { $, element, short, span, update } from "./dom.js";
import "./backup.js";
import * as blocking from "./blocking.js";
import * as members from "./members.js";
import * as node from "./node.js";
import * as overview from "./overview.js";
import * as pools from "./pools.js";
import * as queries from "./queries.js";
import * as records from "./records.js";
import * as settings from "./settings.js";

const POLL_MS = 2000;
// Each has `load`, which fetches what it needs, and `show`, which gets that and the node's status.
const TABS = { overview, queries, blocking, records, pools, members, settings, node };
let timer, polls = 0;

const alert = text => update($("alerts"), text ? element("li", text) : []);
const openTab = () => Object.keys(TABS).find(name => location.hash === `#${name}`) ?? "overview";

function signedIn(yes) {
  $("sign-in").hidden = yes;
  document.querySelector("main").hidden = document.querySelector("nav").hidden = !yes;
  if (!yes) $("token").focus();
}

function showNode({ name, id, version, uptime_seconds }) {
  document.title = `${name} · beehive`;
  update($("name"), name);
  update($("about"), `${short(id)} · version ${version} · up ${span(uptime_seconds)}`);
}

// A poll that a later one has overtaken shows nothing.
async function poll(event) {
  clearTimeout(timer);
  if (!sessionStorage.token) return signedIn(false);
  if (document.hidden) return;
  const [number, tab] = [++polls, TABS[openTab()]];
  const replies = await Promise.all([get("status"), tab.load()]).catch(error => error);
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
  signedIn(true);
  showNode(status);
  tab.show(loaded, status, event !== undefined);
}

// The token comes after the #, which a browser sends to no server, and is then taken out of the address bar.
function start(event) {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) {
    sessionStorage.token = token;
    history.replaceState(null, "", location.pathname);
  }
  for (const name of Object.keys(TABS)) {
    $(`tab-${name}`).hidden = name !== openTab();
    document.querySelector(`nav [href="#${name}"]`).ariaCurrent = name === openTab() ? "page" : null;
  }
  poll(event);
}

$("sign-in").addEventListener("submit", event => {
  event.preventDefault();
  sessionStorage.token = $("token").value.trim();
  $("token").value = "";
  poll();
});

addEventListener("hashchange", start);
addEventListener("changed", poll);
document.addEventListener("visibilitychange", poll);
start();
