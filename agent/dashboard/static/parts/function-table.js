// Every function and worker. The agent searches and pages, so thousands cost the browser nothing.

import { ask } from "../api.js";
import { h } from "../dom.js";
import { NONE, duration, number, sum } from "../format.js";
import { card, condition, empty, functionLink, table } from "./bits.js";

const COLUMNS = [
  "grow:Name",
  "State",
  "number:Ready",
  "number wide:Calls, last minute",
  "number wide:Errors",
  "number wide:p95",
  "number wide:Queued",
  "number wide:Dead",
];

export function functionTable(app) {
  const search = { text: "", page: 0 };
  let found = null;

  function seek(changes) {
    Object.assign(search, changes);
    app.refresh();
  }

  const box = () =>
    h("input", {
      type: "search",
      placeholder: "Filter by name or state",
      "aria-label": "Filter functions",
      oninput: (event) => seek({ text: event.target.value, page: 0 }),
    });

  function pager() {
    const turn = (label, page) => {
      const atEnd = page < 0 || page >= found.pages;
      return h("button", { "aria-disabled": String(atEnd), onclick: () => atEnd || seek({ page }) }, label);
    };
    const where = h("span.muted", `Page ${found.page + 1} of ${found.pages}`);
    return h("div.foot", where, turn("Previous", found.page - 1), turn("Next", found.page + 1));
  }

  return {
    async refresh() {
      const asked = JSON.stringify(search);
      const answer = await ask("functions", search);
      if (asked === JSON.stringify(search)) found = answer;
    },
    view: () =>
      found &&
      card(
        "Functions",
        box(),
        found.rows.length
          ? table(COLUMNS, found.rows.map(row))
          : empty("No function matches", h("p", "Try part of a name, or a state such as failing or asleep.")),
        found.pages > 1 && pager(),
      ),
  };
}

export const tags = (each) => [h("span.tag", each.kind), each.private && h("span.tag", "private")];

function row(each) {
  const figure = (value, tone) =>
    h("td.number.wide", { class: value ? tone : "muted" }, value ? number(value) : NONE);
  const most = Math.max(...each.calls);
  const spark = h(
    "span.spark",
    each.calls.map((calls) => h("i", { "--share": calls / most })),
  );
  return h(
    "tr",
    { key: each.id },
    h("td.grow", h("div.line", functionLink(each.id, each.name), tags(each))),
    h("td", condition(each.condition)),
    h(
      "td.number",
      { title: "Ready, of those wanted" },
      each.levels.ready,
      h("span.muted", ` / ${each.levels.wanted}`),
    ),
    h(
      "td.number.wide",
      { class: !most && "muted" },
      most ? [spark, h("span.total", number(sum(each.calls)))] : NONE,
    ),
    figure(each.errors, "bad"),
    h("td.number.wide", { class: !each.p95 && "muted" }, duration(each.p95)),
    figure(each.levels.queued),
    figure(each.dead, "bad"),
  );
}
