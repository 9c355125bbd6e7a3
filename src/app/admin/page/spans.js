// The spans of time that the page offers. Every node has to read its disk for a long one, so that is polled seldom.

export const SPANS = {
  hour: { since: "1h", pollMs: 10_000 },
  day: { since: "1d", pollMs: 15_000 },
  week: { since: "7d", pollMs: 60_000 },
  month: { since: "30d", pollMs: 120_000 },
  year: { since: "365d", pollMs: 300_000 },
};

export const spanOf = (name, otherwise) => Object.hasOwn(SPANS, name) ? name : otherwise;
