// The drawings. Text always goes in as text nodes, never as markup.

const WIDTH = 380, HEIGHT = 290;
const PLOT = { left: 52, right: WIDTH - 14, top: 12, bottom: HEIGHT - 40 };
const LABELLED_PEERS = 12, LETTER_WIDTH = 7;

export const number = (value, digits = 2) =>
  value.toLocaleString("en", value >= 1000 ? { notation: "compact" } : { maximumSignificantDigits: Math.max(digits, value >= 100 ? 3 : 1) });

function add(parent, tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function begin(svg, description) {
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
  svg.setAttribute("aria-label", description);
}

const label = (svg, x, y, text, anchor = "middle", style = "") => add(svg, "text", { x, y, "text-anchor": anchor, class: style }, text);
const line = (svg, style, points) => add(svg, "polyline", { class: style, points: points.join(" ") });

// Draws the grid and returns a function from values to a point. An axis is its ticks, its title and its scale.
function axes(svg, ...both) {
  const [x, y] = [[PLOT.left, PLOT.right], [PLOT.bottom, PLOT.top]].map(([from, to], index) => {
    const { ticks, scale = value => value } = both[index];
    const [low, high] = [scale(ticks[0]), scale(ticks.at(-1))];
    return value => from + (to - from) * (scale(value) - low) / (high - low);
  });
  for (const tick of both[0].ticks) {
    line(svg, "grid", [[x(tick), PLOT.top], [x(tick), PLOT.bottom]]);
    label(svg, x(tick), PLOT.bottom + 16, number(Math.abs(tick)));
  }
  for (const tick of both[1].ticks) {
    line(svg, "grid", [[PLOT.left, y(tick)], [PLOT.right, y(tick)]]);
    label(svg, PLOT.left - 5, y(tick) + 4, number(tick), "end");
  }
  label(svg, (PLOT.left + PLOT.right) / 2, HEIGHT - 6, both[0].title);
  label(svg, 0, 0, both[1].title).setAttribute("transform", `translate(11 ${(PLOT.top + PLOT.bottom) / 2}) rotate(-90)`);
  return (across, up) => [x(across), y(up)];
}

function evenTicks(most) {
  const power = 10 ** Math.floor(Math.log10(most / 4));
  const step = power * [1, 2, 5, 10].find(factor => power * factor * 4 >= most);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step);
}

function decades(values) {
  const low = Math.floor(Math.log10(Math.min(...values)));
  const count = Math.max(1, Math.ceil(Math.log10(Math.max(...values))) - low);
  return Array.from({ length: count + 1 }, (_, index) => 10 ** (low + index));
}

function mark(svg, height, text) {
  line(svg, "mark", [[PLOT.left, height], [PLOT.right, height]]);
  label(svg, PLOT.left + 8, height - 5, text, "start", "own");
}

export function drawRing(svg, status) {
  begin(svg, `This node and its ${status.peers.length} peers, placed by their ids`);
  const [centreX, centreY, radius] = [WIDTH / 2, HEIGHT / 2, 108];
  const angle = id => 2 * Math.PI * parseInt(id.slice(0, 8), 16) / 2 ** 32;
  const place = (turn, distance = radius) => [centreX + distance * Math.sin(turn), centreY - distance * Math.cos(turn)];
  add(svg, "circle", { class: "grid", cx: centreX, cy: centreY, r: radius, "stroke-width": 3 });
  for (const peer of status.peers) line(svg, "grid", [place(angle(status.id)), place(angle(peer.id))]);

  const labelled = [];
  const step = Math.ceil(status.peers.length / LABELLED_PEERS);
  const draw = (id, style, text, title, wanted) => {
    const [cx, cy] = place(angle(id));
    add(add(svg, "circle", { class: style, cx, cy, r: style === "own" ? 7 : 5 }), "title", {}, title);
    let [x, y] = place(angle(id), radius + 14);
    // Nodes with close ids would otherwise have their labels on top of each other.
    const taken = () => labelled.some(([otherX, otherY]) => (otherX < centreX) === (x < centreX) && Math.abs(otherY - y) < 13);
    for (let tries = 0; tries < 1 && taken(); tries++) y += y < centreY ? -14 : 14;
    if (!wanted || taken()) return;
    labelled.push([x, y]);
    label(svg, x, y + 4, text, x < centreX ? "end" : "start", style === "dot" ? "" : style);
  };
  draw(status.id, "own", "this node", status.id, true);
  status.peers.forEach((peer, index) => {
    const text = peer.suspect ? "late" : `${number(peer.rtt_ms)} ms`;
    draw(peer.id, peer.suspect ? "late" : "dot", text, `${peer.id.slice(0, 8)} at ${peer.addr}, ${text}`, peer.suspect || index % step === 0);
  });
}

export function drawHops(svg, { hops, round_seconds }, target) {
  begin(svg, `Mean hops are ${number(hops.at(-1) ?? 0)}, for a target of ${target}`);
  const minutes = rounds => rounds * round_seconds / 60;
  const ago = evenTicks(Math.max(1, minutes(hops.length))).map(tick => -tick).reverse();
  const top = Math.max(0.1, Math.min(target, 4), ...hops) * 1.15;
  const point = axes(svg, { ticks: ago, title: "minutes ago" }, { ticks: evenTicks(top), title: "mean hops" });
  if (target < top) mark(svg, point(0, target)[1], `target ${target}`);
  line(svg, "line", hops.map((value, index) => point(minutes(index + 1 - hops.length), value)));
}

export function drawPopularity(svg, { curve, alpha, cutoffs }) {
  begin(svg, `Queries a second against rank, on logarithmic axes, with a slope of minus ${number(alpha)}`);
  if (curve.length < 2) return label(svg, WIDTH / 2, HEIGHT / 2, "Too few repeated queries so far");
  const [ranks, rates] = [decades([1, ...curve.map(each => each.rank)]), decades(curve.map(each => each.rate))];
  const point = axes(svg, { ticks: ranks, title: "rank", scale: Math.log }, { ticks: rates, title: "queries a second", scale: Math.log });
  for (const { rank, rate } of curve) {
    const [cx, cy] = point(rank, rate);
    add(svg, "circle", { class: "dot", cx, cy, r: 3 });
  }
  // The fitted slope, laid through the head of the curve, from which it was taken.
  const head = curve.slice(0, Math.ceil(curve.length * 0.7));
  const first = Math.exp(head.reduce((sum, { rank, rate }) => sum + Math.log(rate * rank ** alpha), 0) / head.length);
  const rankOf = rate => (first / rate) ** (1 / alpha);
  const ends = [Math.max(1, rankOf(rates.at(-1))), Math.min(curve.at(-1).rank, rankOf(rates[0]))];
  line(svg, "fit", ends.map(rank => point(rank, first * rank ** -alpha)));
  label(svg, PLOT.right - 8, PLOT.top + 16, `fit: α = ${alpha.toFixed(2)}`, "end");
  cutoffs.forEach((rate, level) => {
    if (rate !== null && rate <= rates.at(-1)) mark(svg, point(1, Math.max(rate, rates[0]))[1], `level ${level} above`);
  });
}

// How to name a step's start, and which steps get a label: those at which the text of `mark` changes.
function calendar(step_seconds) {
  const format = options => new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options }).format;
  const [time, date] = [{ hour: "2-digit", minute: "2-digit" }, { month: "short", day: "numeric" }];
  // The nodes' days are those of UTC, and would be named after the day before in the Americas.
  if (step_seconds >= 86400) return { name: format({ dateStyle: "medium", timeZone: "UTC" }), mark: format({ month: "short", year: "numeric", timeZone: "UTC" }) };
  if (step_seconds >= 3600) return { name: format({ ...date, ...time }), mark: format(step_seconds > 3600 ? date : { weekday: "short", ...date }) };
  const round = 1000 * (step_seconds > 60 ? 3600 : 600);
  const name = format(time);
  return { name, mark: start => name(start - (start - 60_000 * new Date(start).getTimezoneOffset()) % round) };
}

function unitOf(seconds) {
  const [length, unit] = [[86400, "day"], [3600, "hour"], [60, "minute"]].find(([length]) => seconds % length === 0);
  return seconds === length ? unit : `${seconds / length} ${unit}s`;
}

// A bar for each step of time, stacked by outcome. It is drawn at the width that it has, so its text keeps its size.
export function drawTimeline(svg, { from, step_seconds, outcomes, steps }) {
  const [width, height] = [svg.clientWidth || WIDTH, 200];
  const plot = { left: 44, right: width - 4, top: 20, bottom: height - 22 };
  const unit = unitOf(step_seconds);
  const most = Math.max(...steps.map(counts => counts.reduce((sum, count) => sum + count)));
  begin(svg, `Queries over time by outcome, at most ${most} per ${unit}`);
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  const ticks = evenTicks(Math.max(4, most));
  const y = count => plot.bottom - (plot.bottom - plot.top) * count / ticks.at(-1);
  for (const tick of ticks) {
    line(svg, "grid", [[plot.left, y(tick)], [plot.right, y(tick)]]);
    label(svg, plot.left - 5, y(tick) + 4, number(tick), "end");
  }
  label(svg, plot.left, 11, `queries per ${unit}`, "start");
  const bar = (plot.right - plot.left) / steps.length;
  const { name, mark: markOf } = calendar(step_seconds);
  const startOf = index => Date.parse(from) + 1000 * step_seconds * index;
  const marks = steps.map((_, index) => ({ x: plot.left + bar * index, text: markOf(startOf(index)) }))
    .filter(({ text }, index) => text !== markOf(startOf(index - 1)));
  const room = LETTER_WIDTH * Math.max(...marks.map(({ text }) => text.length));
  const every = Math.ceil(marks.length * (room + 16) / (plot.right - plot.left));
  for (const { x, text } of marks.filter(({ x }, index) => index % every === 0 && x + room <= width)) {
    line(svg, "grid", [[x, plot.top], [x, plot.bottom + 5]]);
    label(svg, x, height - 4, text, "start");
  }
  steps.forEach((counts, index) => {
    const [x, time] = [plot.left + bar * index, name(startOf(index))];
    let below = 0;
    counts.forEach((count, kind) => {
      const box = { class: outcomes[kind], x, y: y(below + count), width: bar < 4 ? bar : 0.85 * bar, height: y(below) - y(below + count) };
      if (count) add(add(svg, "rect", box), "title", {}, `${time}: ${count} ${outcomes[kind]}`);
      below += count;
    });
  });
}
