// The first page: totals, plots, all functions, and the latest calls.

import { h } from "../dom.js";
import { counted, number, sum } from "../format.js";
import { command, empty } from "../parts/bits.js";
import { callList } from "../parts/call-list.js";
import { functionTable } from "../parts/function-table.js";
import { plots } from "../parts/plots.js";

export function overviewPage(app) {
  const parts = [plots(), functionTable(app), callList(app, { most: 10 })];
  let data = null;

  return {
    title: "Functions",
    async refresh() {
      [data] = await Promise.all(parts.map((part) => part.refresh()));
    },
    view(summary) {
      if (!summary.functions) return welcome();
      return data && [h("h1.unseen", "Functions"), tiles(summary, data), parts.map((part) => part.view())];
    },
    close: parts[0].close,
  };
}

function tiles({ functions, conditions, levels, dead }, data) {
  const [calls, errors] = [sum(data.calls), sum(data.errors)];
  const tile = (label, value, note, alarm) =>
    h(
      "div.tile",
      h("dt", label),
      h("dd", h("b", number(value)), h("span", { class: alarm ? "bad" : "muted" }, note)),
    );
  const { failing = 0, asleep = 0 } = conditions;
  return h(
    "dl.tiles",
    tile("Functions", functions, failing ? `${failing} failing` : `${functions - asleep} awake`, failing),
    tile("Replicas ready", levels.ready, `${levels.wanted} wanted`),
    tile("Calls in 10 min", calls, counted(errors, "error"), errors),
    tile("In the queue", levels.queued, counted(dead, "dead letter"), dead),
  );
}

const welcome = () =>
  h(
    "section.card.alone",
    { key: "welcome" },
    empty(
      "No functions yet",
      h("p", "Write one and deploy it. It will appear here at once."),
      command("slimfn init hello\nslimfn deploy hello"),
      h("p", "Or start the agent on its folder, to reload it when you save:"),
      command("slimfn serve hello --watch"),
      h("p", "Workers that connect over WebSocket appear here too."),
    ),
  );
