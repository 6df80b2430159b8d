// Pinned sites, the offline queue, and what the cache holds.

import { $, act, address, api, bar, bytes, count, duration, el, join, refresh, show } from "./ui.js";

const pageSize = 50;
let offset = 0;
let listed = ""; // what the list of objects was last fetched for

const button = (kind, label, change) =>
  el(kind, {
    click: () => act(async () => {
      const result = await change();
      reset();
      return result;
    }),
  }, label);

function reset() {
  for (const open of $("object-list").querySelectorAll("[open]")) open.open = false;
  listed = "";
}

async function pin(url, limits) {
  await api("prefetch", "POST", { url, pin: true, ...limits });
  return "Fetching " + url;
}

const problem = (text) => text && el("span.problem", text);
const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

const jobRow = (j) => el("div.row",
  el("div", el("span.url", j.name),
    j.state === "running" ? [bar(j.checked / j.found), el("span.hint", join(`${j.checked} of ${count(j.found, "file")}`, bytes(j.bytes)))] : problem("Not fetched: " + j.error)),
  j.state === "running" && button("button", "Stop", async () => {
    await api("prefetch/" + j.id, "DELETE");
    return "Stopped. What was fetched stays in the cache.";
  }));

const pinRow = (p) => el("div.row",
  el("div", el("span.url", p.name),
    el("span.hint", join(count(p.files, "file"), bytes(p.bytes), p.state !== "done" && p.state, p.refreshed && "fetched " + when(p.refreshed), p.next && "next " + when(p.next))),
    problem(p.error), p.problems.map((f) => el("span.hint", `${f.url}: ${f.why}`))),
  p.from_config ? el("span.hint", "in the settings") : button("button", "Unpin", async () => {
    await api("unpin", "POST", { url: p.name });
    return "Unpinned. Its files stay until the room is needed.";
  }));

const queueRow = (q) => el("div.row",
  el("div", el("span.url", q.url), el("span.hint", "queued " + when(q.added)), problem(q.error)),
  button("button", "Remove", async () => {
    await api("queue?" + new URLSearchParams({ url: q.url }), "DELETE");
    return "Removed from the queue.";
  }));

const terms = [["popularity", "Popularity"], ["access_cost", "Cost to fetch again"], ["coherency", "Freshness"], ["size", "Size"]];

function worth(o) {
  if (o.pinned) return el("p", "Pinned, so it is never evicted.");
  if (!o.terms) return el("p", "The eviction rule in use gives this object no score.");
  return [
    el("p", `W = ${o.terms.w.toFixed(2)}. When the cache is full, the lowest W goes first. Each term runs from 0 to 4, with 2 the average; size counts against.`),
    el("div.terms", terms.flatMap(([key, label]) => [el("span", label), bar(o.terms[key] / 4), el("b", o.terms[key].toFixed(2))])),
  ];
}

const objectRow = (o) => el("details",
  el("summary.row",
    el("div", address(o.url), el("span.hint", join(
      o.complete ? bytes(o.size) : `part: ${bytes(o.bytes)}`,
      o.ttl_seconds > 0 ? "fresh for " + duration(o.ttl_seconds) : "stale",
      o.terms && "W " + o.terms.w.toFixed(2)))),
    o.pinned && el("span.tag.local", "pinned")),
  el("div.detail",
    worth(o),
    el("p.hint", join(`Status ${o.status}`, o.content_type, duration(o.age_seconds) + " old", o.shared ? "shared with other devices" : "not shared")),
    el("div.controls",
      !o.pinned && button("button", "Pin", () => pin(o.url, { max_depth: 0 })),
      button("button.fail", "Purge", async () => {
        await api("purge", "POST", { url: o.url });
        return "Removed from this device. Other devices keep their own copies.";
      }))));

function showWork({ jobs, pins, queue }) {
  // A pin that failed outright is not kept, so only its job can say why.
  const latest = jobs.filter((j, i) => jobs.findIndex((other) => other.name === j.name) === i);
  const lost = (j) => j.pin && j.state === "failed" && !pins.some((p) => p.name === j.name) && Date.now() - new Date(j.finished) < 6e5;
  const problems = (p) => latest.find((j) => j.name === p.name)?.problems?.slice(0, 3) ?? [];
  show($("job-list"), latest.filter((j) => j.state === "running" || lost(j)), (list) => list.map(jobRow));
  show($("pin-list"), pins.filter((p) => p.state !== "running").map((p) => ({ ...p, problems: problems(p) })), (list) => list.map(pinRow));
  $("queue").hidden = !queue.length;
  show($("queue-list"), queue, (list) => list.map(queueRow));
}

export async function cache() {
  const [{ cache: held }, work] = await Promise.all([api("status"), api("prefetch")]);
  showWork(work);
  $("cache-hint").textContent = `${bytes(held.bytes)} of ${bytes(held.max_bytes)} used, ${bytes(held.pinned_bytes)} pinned. The last requested come first.`;

  // A search reads every object's file, so it runs once and not at each poll.
  const q = $("cache-filter").value;
  const wanted = JSON.stringify([q, offset, q || [held, Math.floor(Date.now() / 30000)]]);
  if (wanted === listed || $("object-list").querySelector("[open]")) return;
  const { objects, total } = await api("cache?" + new URLSearchParams({ q, offset, limit: pageSize }));
  if ($("object-list").querySelector("[open]")) return;
  if (offset > 0 && offset >= total) return turn(-pageSize);
  listed = wanted;
  show($("object-list"), [objects, q], () => (total ? objects.map(objectRow) : el("p.hint", q ? "No address holds that text." : "The cache is empty.")));
  $("page").textContent = `${offset + 1} to ${offset + objects.length} of ${total}`;
  $("page").parentNode.hidden = total <= pageSize;
  $("previous").disabled = offset === 0;
  $("next").disabled = offset + pageSize >= total;
}

function turn(by) {
  offset = Math.max(0, offset + by);
  reset();
  refresh();
}

$("previous").addEventListener("click", () => turn(-pageSize));
$("next").addEventListener("click", () => turn(pageSize));
$("cache-filter").addEventListener("input", () => turn(-offset));
$("pin-form").addEventListener("submit", (event) => {
  event.preventDefault();
  act(async () => {
    const result = await pin($("pin-url").value);
    $("pin-form").reset();
    return result;
  });
});
