// Tables and figures. Whatever a client or a list chose goes in as a text node, never as markup.

const CLOCK = { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
// Making a format takes far longer than using it, and a table may have thousands of times.
const TIMES = {
  today: new Intl.DateTimeFormat(undefined, CLOCK),
  thisYear: new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", ...CLOCK }),
  earlier: new Intl.DateTimeFormat(undefined, { year: "numeric", month: "short", day: "numeric", ...CLOCK }),
};

export const $ = id => document.getElementById(id);
export const short = id => id.slice(0, 8);
export const whole = count => count.toLocaleString("en");
export const counted = (count, noun, plural = `${noun}s`) => `${whole(count)} ${count === 1 ? noun : plural}`;
export const someOf = (texts, most) => texts.slice(0, most).join(", ") + (texts.length > most ? ` and ${whole(texts.length - most)} more` : "");
// A domain name at the start keeps its case.
export const sentence = text => text.replace(/^[a-z](?=[a-z]*[ :,])/, first => first.toUpperCase()) + (/[.?]$/.test(text) ? "" : ".");

export function element(tag, content = [], style = "") {
  const made = document.createElement(tag);
  made.append(...[content].flat());
  if (style) made.className = style;
  return made;
}

// A row's button. Its `subject` tells a screen reader which row it is in. `needs` is the least role that gets it.
export function button(label, subject, act, needs = "admin") {
  const made = element("button", label, "quiet small");
  made.dataset.needs = needs;
  made.setAttribute("aria-label", `${label} ${subject}`);
  made.addEventListener("click", act);
  return made;
}

// What stands in a redrawn `parent` for an element that had the focus, or else the parent.
export function twinOf(focused, parent) {
  const label = each => each.getAttribute("aria-label") ?? each.value ?? each.href;
  parent.tabIndex = -1;
  return [...parent.querySelectorAll("a, button, input")].find(each => label(each) === label(focused)) ?? parent;
}

// Rows that moved now would take their buttons from under the pointer or the focus.
export const isInUse = table => table.matches(":has(:focus-visible)") || (matchMedia("(hover: hover)").matches && table.matches(":hover"));

// Replaces the children only if they differ, so that polling keeps the selection and a live region stays quiet.
export function update(parent, children) {
  const next = element("div", children);
  if (next.innerHTML === parent.innerHTML) return;
  const focused = parent.contains(document.activeElement) && document.activeElement;
  parent.replaceChildren(...next.childNodes);
  if (focused && focused !== parent) twinOf(focused, parent).focus({ preventScroll: true });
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

// In the browser's time zone, with the date unless it is today, and the year unless it is this one.
export function when(time) {
  const [date, now] = [new Date(time), new Date()];
  const format = date.toDateString() === now.toDateString() ? "today" : date.getFullYear() === now.getFullYear() ? "thisYear" : "earlier";
  return TIMES[format].format(date);
}
