// The open tab and its filter. They are in the address after the #, so that Back works and a link can be shared.

import { element } from "./dom.js";

export function place() {
  const [, tab, filter] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  return { tab, filter: Object.fromEntries(new URLSearchParams(filter)) };
}

export function address(tab, filter = {}) {
  const query = String(new URLSearchParams(Object.entries(filter).filter(([, value]) => value)));
  return `#${tab}${query && "?"}${query}`;
}

export const link = (content, tab, filter) => Object.assign(element("a", content), { href: address(tab, filter) });

// Going to the place that is open loads it again.
export function go(tab, filter) {
  if (location.hash === address(tab, filter)) dispatchEvent(new Event("hashchange"));
  else location.hash = address(tab, filter);
}
