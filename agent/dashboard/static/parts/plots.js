// The five plots, of one function or of all.

import { ask } from "../api.js";
import { h } from "../dom.js";
import { duration, number } from "../format.js";
import { Plot } from "./plot.js";

export function plots(id = null) {
  const counts = { format: number, whole: true };
  const all = {
    calls: new Plot({
      title: "Calls",
      hint: "No calls in the last 10 minutes",
      format: number,
      series: [{ label: "per second", colour: "accent", shape: "bars" }],
    }),
    latency: new Plot({
      title: "Latency",
      hint: "Nothing to time yet",
      format: duration,
      least: 0.1,
      series: [
        { label: "median", colour: "teal", filled: true },
        { label: "p95", colour: "accent" },
      ],
    }),
    errors: new Plot({
      ...counts,
      title: "Errors",
      hint: "No call has failed",
      series: [{ label: "in 5 s", colour: "red", shape: "bars" }],
    }),
    queue: new Plot({
      ...counts,
      title: "Queue depth",
      hint: "Nothing has had to wait",
      series: [
        { label: "async", colour: "amber", shape: "steps", filled: true },
        { label: "waiting", colour: "pink", shape: "steps" },
      ],
    }),
    replicas: new Plot({
      ...counts,
      title: "Replicas",
      hint: "Scaled to zero",
      series: [
        { label: "ready", colour: "green", shape: "steps", filled: true },
        { label: "wanted", colour: "slate", shape: "steps", dashed: true },
      ],
    }),
  };

  return {
    async refresh() {
      const data = await ask("plots", { function: id });
      // The last slot is still filling, so the legend takes the rest of its span from the one before.
      const rates = data.calls.map((calls) => calls / data.step);
      all.calls.latest = [rates.at(-1) + rates.at(-2) * Math.max(0, 1 - data.elapsed / data.step)];
      all.calls.show(data.times, rates);
      all.latency.show(data.times, data.p50, data.p95);
      all.errors.show(data.times, data.errors);
      all.queue.show(data.times, data.queued, data.waiting);
      all.replicas.show(data.times, data.ready, data.wanted);
      return data;
    },
    view: () =>
      h(
        "div.plots",
        { key: "plots" },
        Object.values(all).map((plot) => plot.node),
      ),
    close: () => Object.values(all).forEach((plot) => plot.close()),
  };
}
