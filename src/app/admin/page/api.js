// Calls to the admin API.

import { bearer } from "./credential.js";

const READ_MS = 8000, WRITE_MS = 590_000;
const kept = new Map();

// `query` has values or lists of them, and leaves out those that are null. A body of text or a file goes as it is.
async function send(method, route, query, body, limit) {
  const pairs = Object.entries(query).flatMap(([key, value]) => [value ?? []].flat().map(each => [key, each]));
  const isJson = body !== undefined && typeof body !== "string" && !(body instanceof Blob);
  const response = await fetch(`v1/${route}?${new URLSearchParams(pairs)}`, {
    method,
    headers: { ...(bearer() && { Authorization: `Bearer ${encodeURI(bearer())}` }), "Content-Type": isJson ? "application/json" : "text/plain" },
    body: isJson ? JSON.stringify(body) : body,
    signal: AbortSignal.timeout(limit),
  }).catch(() => {
    throw new Error("The node does not answer.");
  });
  if (response.ok) return response;
  const reply = await read(response);
  // The API's own words for a 401 are for a program, and a proxy's error is a whole page.
  const cause = response.status === 401 ? "this node does not know your sign-in" : reply.error ?? `error ${response.status} ${response.statusText}`.trim();
  throw Object.assign(new Error(cause), { status: response.status, field: reply.field });
}

const read = response => response.headers.get("Content-Type")?.includes("json") ? response.json() : response.text();

export async function call(method, route, query = {}, body = undefined) {
  return read(await send(method, route, query, body, method === "GET" ? READ_MS : WRITE_MS));
}

export const get = (route, query) => call("GET", route, query);

// For a poll that is costly. It gives the route's last reply again, unless that is older than `ms` or was for another query.
export function getSeldom(route, query, ms) {
  const [last, key] = [kept.get(route), JSON.stringify(query)];
  if (last?.key === key && performance.now() - last.at < ms) return last.reply;
  const reply = get(route, query);
  kept.set(route, { key, reply, at: performance.now() });
  reply.catch(() => kept.delete(route));
  return reply;
}

export const forgetReplies = () => kept.clear();

// The whole response, for a file.
export const fetchFile = (route, query) => send("GET", route, query, undefined, WRITE_MS);
