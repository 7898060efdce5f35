// A console for the queries that scaling triggers use.

import { ask } from "../api.js";
import { h } from "../dom.js";
import { exact, number } from "../format.js";
import { card, empty, problem, table } from "../parts/bits.js";
import { Plot } from "../parts/plot.js";

const INTERVAL = 2500;
const LEAST_POINTS = 13;
const COLOURS = ["accent", "teal", "amber", "pink", "green", "red", "blue", "slate"];
const EXAMPLES = {
  "Calls per second": "sum by (job) (rate(http_server_requests_seconds_count[1m]))",
  "95th percentile":
    "histogram_quantile(0.95, sum by (job, le) (rate(http_server_requests_seconds_bucket[1m])))",
  "Queued calls": "sum by (job) (slimfaas_function_queue_ready_items)",
};

export function promqlPage(app) {
  let question, answer, refusal, plot, plotted;
  let askedAt = 0;

  function submit(event) {
    event.preventDefault();
    const fields = new FormData(event.target);
    [question, askedAt] = [{ query: fields.get("query"), function: fields.get("function").trim() }, 0];
    app.refresh();
  }

  function example({ target: { form } }, query) {
    form.elements.query.value = query;
    form.requestSubmit();
  }

  function draw() {
    const series = answer.series.filter((each) => each.values);
    const names = series.map(name);
    if (plotted !== JSON.stringify(names)) {
      plot?.close();
      const lines = names.map((label, n) => ({ label, colour: COLOURS[n] }));
      plot = new Plot({ title: "Over time", height: 260, format: number, series: lines });
      plotted = JSON.stringify(names);
    }
    // Samples begin with the first query, so there may be few.
    const first = answer.times.findIndex((_, place) => series.some((each) => each.values[place] !== null));
    const start = Math.max(0, Math.min(first, answer.times.length - LEAST_POINTS));
    plot.show(answer.times.slice(start), ...series.map((each) => each.values.slice(start)));
  }

  const form = () =>
    h(
      "form.body.stack",
      { onsubmit: submit, autocomplete: "off" },
      h(
        "div.row",
        h("input.fill.query", {
          name: "query",
          required: true,
          "aria-label": "Query",
          placeholder: EXAMPLES["Calls per second"],
          spellcheck: "false",
        }),
        h("input", {
          name: "function",
          "aria-label": "As a trigger of this function",
          placeholder: "Function (optional)",
        }),
        h("button.primary", "Run"),
      ),
      h(
        "div.row",
        h("span.muted", "Try"),
        Object.entries(EXAMPLES).map(([label, query]) =>
          h("button.small", { type: "button", onclick: (event) => example(event, query) }, label),
        ),
      ),
      problem(refusal),
    );

  function result() {
    if (!answer.series.length) {
      const why = "A metric is sampled from the moment that a query names it, and a rate needs two samples.";
      return card("Result", null, empty("No data yet", h("p", why), h("p", "This page keeps asking.")));
    }
    const row = (each) =>
      h("tr", h("td.grow", h("div.line", h("code", name(each)))), h("td.number", exact(each.value)));
    const more =
      answer.found > answer.series.length &&
      h("p.foot.muted", `${answer.series.length} of ${answer.found} series`);
    const total = h("span.muted", "A trigger would read ", h("b", exact(answer.value)));
    return [
      plot.node,
      card("Result", total, table(["grow:Series", "number:Value"], answer.series.map(row)), more),
    ];
  }

  return {
    title: "PromQL",
    async refresh() {
      if (!question || Date.now() < askedAt + INTERVAL) return;
      askedAt = Date.now();
      const asked = question;
      const reply = await ask("query", asked).catch((error) => error);
      if (asked !== question) return;
      if (reply instanceof Error && ![400, 404].includes(reply.status)) throw reply;
      [answer, refusal] = reply instanceof Error ? [null, reply.message] : [reply, null];
      if (answer?.series.length) draw();
    },
    view: () => [
      h("h1.unseen", "PromQL"),
      card("Query", h("span.muted", "See what a scaling trigger would see"), form()),
      answer && result(),
    ],
    close: () => plot?.close(),
  };
}

const name = ({ labels }) =>
  `{${labels.map(([label, value]) => `${label}=${JSON.stringify(value)}`).join(", ")}}`;
