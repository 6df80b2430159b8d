// The latest requests, each with the reason for its path.

import { $, address, api, bytes, clock, count, el, join, refresh, show, sources } from "./ui.js";

function reason(r) {
  const who = `${r.peer}, ${count(r.hops, "hop")} away,`;
  const missed = ["GET", "HEAD"].includes(r.method) ? "No cache could answer by itself." : "No cache may answer this kind of request.";
  const path = {
    local: "This device had a copy.",
    zone: `${who} had a copy, so no uplink was needed.`,
    peer: `${who} had a copy. It is beyond the zone of devices that are asked first.`,
    base: `${missed} ${who} is a base station and went to the site.`,
    origin: `${missed} This device went to the site over its own uplink.`,
    error: "This request could not be answered.",
  }[r.source];
  const tunnel = r.method === "CONNECT" && r.source !== "error" ? " An encrypted connection is passed on unread and cannot be cached, unless its host is listed in https.intercept." : "";
  return path + (r.stale ? " The copy was past its lifetime." : "") + tunnel;
}

const row = (r) => el("details", { toggle: refresh },
  el("summary.row", el("i.dot." + r.source), el("div",
    address(r.url, r.method === "GET" ? "" : r.method + " "),
    el("span.hint", join(clock(r.time, true), sources[r.source], r.peer, r.stale && "stale", bytes(r.bytes))))),
  el("div.detail",
    el("p", reason(r)),
    r.trail?.length > 0 && el("ol", r.trail.map((step) => el("li", step.charAt(0).toUpperCase() + step.slice(1)))),
    el("span.hint", join(`Status ${r.status}`, `${r.duration_ms.toFixed(1)} ms`, `asked by ${r.local ? "this device" : r.client}`))));

export async function requests() {
  // New rows would move the one being read.
  const reading = $("request-list").querySelector("[open]");
  $("requests-hint").textContent = reading ? "Paused while a request is open." : "Open one to see why it took its path.";
  if (reading) return;
  const query = new URLSearchParams({ q: $("request-filter").value, source: $("request-source").value });
  const { requests } = await api("requests?" + query);
  if ($("request-list").querySelector("[open]")) return;
  show($("request-list"), requests, (list) =>
    list.length ? list.map(row) : el("p.hint", "No requests to show. ", el("a", { href: "/setup" }, "Point a browser at hopcache"), " and open a page."));
}

function filter() {
  for (const open of $("request-list").querySelectorAll("[open]")) open.open = false;
  refresh();
}

$("request-source").append(...Object.entries(sources).map(([value, label]) => el("option", { value }, label)));
$("request-source").addEventListener("change", filter);
$("request-filter").addEventListener("input", filter);
