// The latest lines of a function, or of one of its calls.

import { ask } from "../api.js";
import { h } from "../dom.js";
import { time } from "../format.js";

const KEPT = 200;

export function logs(label, callId = null) {
  let lines = null;
  let after = 0;
  const line = (each) =>
    h("div", { key: each.number, class: each.level }, h("time", time(each.time)), h("span", each.text));

  return {
    async refresh() {
      const news = await ask("logs", { label, call_id: callId, after });
      lines = [...(lines ?? []), ...news.lines.filter((each) => each.number > after)].slice(-KEPT);
      after = Math.max(after, news.after);
    },
    view() {
      const nothing = callId
        ? "This call printed nothing, or its lines are gone."
        : "What it prints will appear here.";
      const content = lines?.length ? lines.map(line) : lines && h("p.muted", nothing);
      return h("div.logs", { tabindex: 0, role: "group", "aria-label": "Log lines" }, h("div", content));
    },
  };
}
