// One function: its plots, why it has the replicas that it has, a form to call it, its calls and its logs.

import { ask, complaint } from "../api.js";
import { h } from "../dom.js";
import { counted, duration, number, sentence } from "../format.js";
import { card, condition, empty, facts, problem, table } from "../parts/bits.js";
import { callForm } from "../parts/call-form.js";
import { callList } from "../parts/call-list.js";
import { tags } from "../parts/function-table.js";
import { logs } from "../parts/logs.js";
import { plots } from "../parts/plots.js";

export function functionPage(app, id) {
  const [graphs, form, calls] = [plots(id), callForm(app, id), callList(app, { id, most: 20 })];
  let it, output, refusal, missing;

  async function wake() {
    refusal = await ask("wake", { function: id }).catch(complaint);
    app.refresh();
  }

  const heading = () =>
    h(
      "div.title",
      h("h1", it.name),
      condition(it.condition),
      tags(it),
      h(
        "div.tools",
        it.dead > 0 &&
          h("a.bad", { href: `#/dead-letters/${encodeURIComponent(id)}` }, counted(it.dead, "dead letter")),
        it.kind !== "worker" && h("button", { onclick: wake }, "Wake"),
      ),
    );

  return {
    title: id.replace(/\.default$/, ""),
    async refresh() {
      try {
        const latest = await ask("function", { function: id });
        output ??= logs(latest.name);
        await Promise.all([graphs.refresh(), calls.refresh(), output.refresh()]);
        [it, missing] = [latest, false];
      } catch (error) {
        if (error.status !== 404) throw error;
        missing = true;
      }
    },
    view() {
      if (missing) return gone(id);
      return (
        it && [
          heading(),
          problem(refusal),
          problem(it.failure && `The last start failed: ${it.failure}`),
          graphs.view(),
          h("div.columns", { key: "columns" }, form.view(), it.kind === "worker" ? workers(it) : scaling(it)),
          card("Logs", null, h("div.body", output.view())),
          calls.view(),
          card("Settings", null, h("div.body", settings(it))),
        ]
      );
    },
    close: () => [graphs, form].forEach((part) => part.close()),
  };
}

function scaling(it) {
  const reasons = [...it.why, it.wait_reason].filter(Boolean).map((line) => h("li", sentence(line)));
  const none = h(
    "p.muted",
    it.condition === "asleep" ? "It has no replica. The next call will start one." : "No replica is ready.",
  );
  return card(
    "Scaling",
    h("span.muted", `${it.levels.ready} ready of ${it.levels.wanted} wanted`),
    h("div.body.stack", h("ul.reasons", reasons), !it.replicas.length && none),
    it.replicas.length > 0 && replicas("Replica", it),
  );
}

const workers = (it) =>
  card(
    "Workers",
    h("span.muted", `${it.levels.ready} connected`),
    h("p.body.muted", "Workers connect by themselves, so the agent does not scale them."),
    replicas("Worker", it),
  );

function replicas(noun, it) {
  const row = (each) =>
    h(
      "tr",
      { key: each.name },
      h("td.grow", h("div.line", h("code", each.name))),
      h("td", condition(each.running ? "busy" : "ready")),
      h("td.number", number(each.served)),
    );
  return h(
    "div.scrolls",
    { key: "replicas" },
    table([`grow:${noun}`, "State", "number:Served"], it.replicas.map(row)),
  );
}

const settings = (it) =>
  facts(
    ["URL", h("code", it.url)],
    ...it.triggers.map((address) => ["Trigger", h("code", address)]),
    ["Events", it.events.join(", ")],
    ["Image", it.image && h("code", it.image)],
    ["Timeout", duration(it.timeout)],
    ["Replicas", it.kind !== "worker" && `${it.minimum} to ${it.maximum}`],
  );

const gone = (id) =>
  h(
    "section.card.alone",
    { key: "gone" },
    empty(
      `No function is named ${id}`,
      h("p", "It was deleted, or its last worker has left. If it returns, it will appear here."),
      h("a", { href: "#/" }, "See all functions"),
    ),
  );
