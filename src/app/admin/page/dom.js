// Tables and figures. Whatever a client or a list chose goes in as a text node, never as markup.

export const $ = id => document.getElementById(id);
export const short = id => id.slice(0, 8);
export const whole = count => count.toLocaleString("en");
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
// A domain name at the start keeps its case.
export const sentence = text => text.replace(/^[a-z](?=[a-z]*[ :,])/, first => first.toUpperCase()) + (/[.?]$/.test(text) ? "" : ".");

export function element(tag, content = [], style = "") {
  const made = document.createElement(tag);
  made.append(...[content].flat());
  if (style) made.className = style;
  return made;
}

// A row's button. Its `subject` tells a screen reader which row it is in.
export function button(label, subject, act) {
  const made = element("button", label, "quiet small");
  made.setAttribute("aria-label", `${label} ${subject}`);
  made.addEventListener("click", act);
  return made;
}

// Replaces the children only if they differ, so that polling keeps the selection and a live region stays quiet.
export function update(parent, children) {
  const next = element("div", children);
  if (next.innerHTML === parent.innerHTML) return;
  const focused = parent.contains(document.activeElement) && document.activeElement;
  parent.replaceChildren(...next.childNodes);
  if (!focused || focused === parent) return;
  const label = each => each.getAttribute("aria-label") ?? each.value;
  parent.tabIndex = -1;
  ([...parent.querySelectorAll("button, input")].find(each => label(each) === label(focused)) ?? parent).focus({ preventScroll: true });
}

// A cell is text, an element, or a list of them. A column without a heading holds buttons.
export function fill(table, head, rows, empty = "") {
  const cell = (content, column) => {
    const isShort = typeof content !== "object" && String(content).length < 12;
    const made = element("td", content, head[column] ? (isShort ? "tight" : "") : "actions");
    made.dataset.label = head[column];
    return made;
  };
  const heading = element("tr", head.map(text => element("th", text || element("span", "Actions", "unseen"))), "heading");
  update(table, rows.length ? [heading, ...rows.map(cells => element("tr", cells.map(cell)))] : element("caption", empty));
}

export function figures(list, pairs) {
  update(list, pairs.map(([term, value]) => element("div", [element("dt", term), element("dd", value)])));
}

export function span(seconds) {
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

// In the browser's time zone, with the date unless it is today.
export function when(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString(undefined, { dateStyle: isToday ? undefined : "medium", timeStyle: "medium", hourCycle: "h23" });
}
