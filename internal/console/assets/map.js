// The map of the zone. Devices know hops and not positions, so the picture is
// laid out to make distances on screen follow distances in hops.

import { count, join, percent, show, svg } from "./ui.js";

const margin = { x: 42, top: 24, bottom: 52 };
const room = [100, 76]; // what a device and its label need

// graph returns the devices, this one first, and the links between them. One
// whose links are unknown hangs by a dashed line from the next hop towards it.
function graph(status) {
  const self = { id: status.id, name: status.name, hops: 0, base: status.base, battery: status.battery.level, relays: status.battery.serving };
  const nodes = [self, ...[...status.peers].sort((a, b) => (a.id < b.id ? -1 : 1))];
  const index = new Map(nodes.map((n, i) => [n.id, i]));
  const links = status.links.filter((l) => l.every((id) => index.has(id))).map(([a, b]) => ({ a: index.get(a), b: index.get(b), hops: 1 }));
  const known = distances(nodes.length, links)[0];
  nodes.forEach((n, i) => {
    if (known[i] < Infinity) return;
    const via = n.hops > 1 ? Math.max(0, nodes.findIndex((m) => m.hops === 1 && m.name === n.via)) : 0;
    links.push({ a: via, b: i, hops: Math.max(1, n.hops - nodes[via].hops) });
  });
  return { nodes, links };
}

function distances(n, links) {
  const d = Array.from({ length: n }, (_, i) => Array.from({ length: n }, (_, j) => (i === j ? 0 : Infinity)));
  for (const { a, b, hops } of links) d[a][b] = d[b][a] = hops;
  for (let k = 0; k < n; k++) for (let i = 0; i < n; i++) for (let j = 0; j < n; j++) d[i][j] = Math.min(d[i][j], d[i][k] + d[k][j]);
  return d;
}

// relax is stress majorisation from a fixed start, so one network gives one picture.
function relax(d) {
  const p = d.map((_, i) => [Math.cos(2.4 * i), Math.sin(2.4 * i)].map((v) => v * Math.min(d[0][i], 9)));
  for (let round = 0; round < 150 && p.length > 1; round++) {
    p.forEach((a, i) => {
      let x = 0, y = 0, total = 0;
      p.forEach((b, j) => {
        if (i === j) return;
        const want = Math.min(d[i][j], 9), weight = want ** -2, stretch = want / (Math.hypot(a[0] - b[0], a[1] - b[1]) || 1);
        x += weight * (b[0] + stretch * (a[0] - b[0]));
        y += weight * (b[1] + stretch * (a[1] - b[1]));
        total += weight;
      });
      p[i] = [x / total, y / total];
    });
  }
  return p;
}

// fit turns the picture's long axis along the box's, with this device towards the start, and fills the box.
function fit(p, width, height) {
  const mean = (f) => p.reduce((sum, a) => sum + f(a), 0) / p.length;
  const cx = mean((a) => a[0]), cy = mean((a) => a[1]);
  p = p.map(([x, y]) => [x - cx, y - cy]);
  const angle = Math.atan2(2 * mean(([x, y]) => x * y), mean(([x, y]) => x * x - y * y)) / 2;
  p = p.map(([x, y]) => [x * Math.cos(angle) + y * Math.sin(angle), y * Math.cos(angle) - x * Math.sin(angle)]);
  if (p[0][0] > 0) p = p.map(([x, y]) => [-x, y]);
  if (height > width) p = p.map(([x, y]) => [y, x]);
  const box = [[margin.x, width - margin.x], [margin.top, height - margin.bottom]];
  box.forEach(([from, to], axis) => {
    const low = Math.min(...p.map((a) => a[axis])), high = Math.max(...p.map((a) => a[axis]));
    const scale = Math.min((to - from) / (high - low || 1), p.length > 12 ? 900 : 170);
    for (const a of p) a[axis] = (from + to) / 2 + (a[axis] - (low + high) / 2) * scale;
  });
  separate(p, box);
  return p;
}

// separate pushes apart devices whose labels would overlap.
function separate(p, box) {
  for (let round = 0; round < 80; round++) {
    p.forEach((a, i) => {
      for (const b of p.slice(0, i)) {
        const dx = (a[0] - b[0]) / room[0], dy = (a[1] - b[1] || (i % 2) - 0.5) / room[1], gap = Math.hypot(dx, dy);
        if (gap >= 1) continue;
        const push = [dx * room[0], dy * room[1]].map((v) => (v * (1 - gap)) / gap / 2);
        for (const axis of [0, 1]) {
          a[axis] += push[axis];
          b[axis] -= push[axis];
        }
      }
    });
    for (const a of p) box.forEach(([from, to], axis) => (a[axis] = Math.max(from, Math.min(to, a[axis]))));
  }
}

// wayOut returns the links of a shortest path to the nearest base station.
function wayOut(nodes, links, d) {
  const goal = nodes.map((_, i) => i).filter((i) => nodes[i].base).sort((a, b) => d[0][a] - d[0][b])[0];
  const path = new Set();
  for (let at = 0; goal !== undefined && at !== goal && d[at][goal] < Infinity; ) {
    const link = links.find((l) => (l.a === at || l.b === at) && d[l.a + l.b - at][goal] + l.hops === d[at][goal]);
    if (!link) break;
    path.add(link);
    at = link.a + link.b - at;
  }
  return path;
}

function device(n, [x, y]) {
  const letters = [...n.name], round = 2 * Math.PI * 15, known = n.battery !== undefined;
  const tone = !n.relays ? "fail" : n.battery < 0.4 ? "warn" : "ok";
  return svg("g", { class: `device ${n.hops ? "" : "self"} ${n.base ? "station" : ""}`, transform: `translate(${x} ${y})` },
    svg("title", {}, join(n.name, n.hops ? count(n.hops, "hop") : "this device", n.base && "base station")),
    svg("circle", { class: "track", r: 15 }),
    known && svg("circle", { class: "charge " + tone, r: 15, transform: "rotate(-90)", "stroke-dasharray": `${round * n.battery} ${round}` }),
    svg("circle", { class: "core", r: n.base || !n.hops ? 10.5 : 6 }),
    n.base && svg("path", { class: "waves", d: "M-6 -2q6 -5.5 12 0M-3.5 1.2q3.5 -3.2 7 0M0 4.5v.1" }),
    svg("text", { class: "name", y: 31 }, letters.length > 13 ? letters.slice(0, 6).join("") + "…" + letters.slice(-5).join("") : n.name),
    known && svg("text", { class: "soft", y: 44 }, percent(n.battery)));
}

export function drawMap(target, status) {
  show(target, { ...graph(status), width: target.clientWidth }, ({ nodes, links, width }) => {
    const d = distances(nodes.length, links);
    // A chain too long to lie across the box stands upright in it.
    const across = Math.min(5, Math.max(...d.flat())), upright = across * room[0] > width - 2 * margin.x;
    const least = upright ? Math.max(width + 1, (across + 1) * room[1]) : nodes.length > 2 ? 270 : 170;
    const height = Math.round(Math.max(least, 70 + (nodes.length * 9500) / Math.max(width, 200)));
    target.setAttribute("height", height);
    const p = fit(relax(d), width, height), out = wayOut(nodes, links, d);
    const style = (l) => `link ${out.has(l) ? "out" : ""} ${l.hops > 1 ? "far" : ""} ${links.length > 4 * nodes.length ? "dense" : ""}`;
    return [
      ...links.map((l) => svg("line", { class: style(l), x1: p[l.a][0], y1: p[l.a][1], x2: p[l.b][0], y2: p[l.b][1] })),
      ...nodes.map((n, i) => device(n, p[i])),
    ];
  });
}
