// The first view: does it work, what has it saved, and who is in reach.

import { $, api, bytes, count, el, join, joules, percent, refresh, show } from "./ui.js";
import { drawChart } from "./chart.js";
import { drawMap } from "./map.js";

function summary(s) {
  const reach = s.peers.length ? `${count(s.peers.length, "other device")} in reach.` : "No other device is in reach.";
  const base = s.bases[0];
  if (s.uplink.up) return ["ok", "Online", `This device has an uplink of its own. ${reach}`];
  if (base) return ["ok", "Online", `The way out is through ${base.name}, ${count(base.hops, "hop")} away. ${reach}`];
  return ["warn", "No way out is known", `Pages come from ${s.peers.length ? "the caches of this device and its neighbours" : "this device’s cache"}. ${reach}`];
}

function tiles(s) {
  const all = Object.values(s.requests).reduce((n, c) => n + c.requests, 0);
  const cached = s.requests.local.requests + s.requests.zone.requests + s.requests.peer.requests;
  const lent = s.served_to_peers.requests, used = s.uplink.bytes_in + s.uplink.bytes_out;
  return [
    ["Served from a cache", all ? percent(cached / all) : "–", join("of " + count(all, "request"), lent && `${lent.toLocaleString("en")} for others`)],
    ["Uplink traffic saved", bytes(s.saved.uplink_bytes), s.uplink.up || used ? `${bytes(used)} used by this device’s uplink` : `${bytes(s.requests.base.bytes)} came by a base station`],
    ["Modelled energy saved", joules(s.saved.modelled_joules), `${joules(s.energy.modelled_joules)} spent by this device`],
    ["In the cache", bytes(s.cache.bytes), `of ${bytes(s.cache.max_bytes)}, in ${count(s.cache.objects, "object")}`],
  ];
}

export async function overview() {
  const [s, series] = await Promise.all([api("status"), api("series?span=" + $("span").value)]);

  show($("summary"), summary(s), ([tone, title, text]) => {
    $("summary").className = "banner " + tone;
    return [el("b", title), el("span", text)];
  });
  show($("findings"), (s.findings ?? []).filter((f) => f.level !== "ok"), (findings) =>
    findings.map((f) => el("li." + f.level, f.text, f.remedy && el("p.hint", f.remedy))));
  show($("tiles"), tiles(s), (list) => list.map(([title, value, note]) => el("div.tile", el("span", title), el("b", value), el("span.hint", note))));
  drawMap($("map"), s);
  drawChart($("chart"), $("legend"), series, $("measure").value);

  $("routes").hidden = !s.peers.length;
  show($("devices"), s.peers, (peers) => peers.map((p) => el("tr",
    el("td", el("bdi", p.name), p.base && el("span.tag.base", "base station"), !p.relays && el("span.tag.fail", "saving battery")),
    el("td", p.hops === 1 ? "direct" : [count(p.hops, "hop"), p.via && " via ", el("bdi", p.via)]),
    el("td.number", p.battery === undefined ? "–" : percent(p.battery)))));
}

$("span").addEventListener("change", refresh);
$("measure").addEventListener("change", refresh);
