// Stacked bars of where requests were served from, with their totals as the legend.

import { bytes, clock, el, show, sources, svg } from "./ui.js";

const plot = { left: 52, top: 8, bottom: 168 };
const names = Object.keys(sources);
const sum = (values) => values.reduce((a, b) => a + b, 0);

// ceiling returns a round, even number of at least n, so that its half is round too.
function ceiling(n, base) {
  const unit = base ** Math.floor(Math.log(Math.max(n, 1)) / Math.log(base));
  const steps = [1, 10, 100].flatMap((ten) => [2, 4, 6, 8, 10].map((s) => s * ten));
  return unit * (steps.find((s) => s * unit >= n) ?? base);
}

export function drawChart(target, legend, series, measure) {
  const format = measure === "bytes" ? bytes : (n) => n.toLocaleString("en");
  const buckets = series.buckets.map((b) => ({ start: b.start, values: names.map((name) => b[measure][name] ?? 0) }));
  const seconds = series.step_seconds < 60;

  show(legend, names.map((_, i) => format(sum(buckets.map((b) => b.values[i])))), (totals) =>
    names.map((name, i) => el("li", el("i.dot." + name), sources[name], el("b", totals[i]))));

  show(target, { buckets, measure, width: target.clientWidth }, ({ width }) => {
    const most = Math.max(...buckets.map((b) => sum(b.values))), top = ceiling(most, measure === "bytes" ? 1024 : 10);
    const y = (value) => plot.bottom - (value / top) * (plot.bottom - plot.top), step = Math.max(2, (width - plot.left) / buckets.length);
    const label = (x, at, anchor, text) => svg("text", { class: "soft", x, y: at, "text-anchor": anchor }, text);
    const parts = [0, top / 2, top].flatMap((value) => [
      svg("line", { x1: plot.left, x2: width, y1: y(value), y2: y(value) }),
      label(plot.left - 6, y(value) + 4, "end", format(value)),
    ]);
    buckets.forEach((b, i) => {
      let below = 0;
      b.values.forEach((value, k) => {
        if (!value) return;
        below += value;
        parts.push(svg("rect", { class: names[k], x: plot.left + i * step, width: step * 0.8, y: y(below), height: y(0) - y(value) },
          svg("title", {}, `${clock(b.start, seconds)} ${sources[names[k]]}: ${format(value)}`)));
      });
    });
    const middle = (plot.left + width) / 2, under = plot.bottom + 16;
    return [
      ...parts,
      label(plot.left, under, "start", clock(buckets[0].start)),
      label(middle, under, "middle", clock(buckets[buckets.length >> 1].start)),
      label(width, under, "end", "now"),
      !most && label(middle, y(top * 0.7), "middle", "No requests in this period"),
    ];
  });
}
