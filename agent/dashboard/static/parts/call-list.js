// Recent calls, with where their time went. One can be opened for its logs.

import { ask } from "../api.js";
import { h } from "../dom.js";
import { NONE, duration, time } from "../format.js";
import { card, details, empty, facts, functionLink, opener, status, table } from "./bits.js";
import { logs } from "./logs.js";

const PHASES = ["wait", "cold", "run"];
const TIMES = ["number wide wait:Wait", "number wide cold:Cold start", "number run:Run", "wide:"];

export function callList(app, { id = null, most }) {
  let calls = null;
  let failed = false;
  let opened = null;

  function toggle(call) {
    opened = opened?.key === call.key ? null : { key: call.key, logs: logs(call.name, call.id) };
    app.draw();
    app.refresh();
  }

  function filter(event) {
    [failed, opened] = [event.target.checked, null];
    app.refresh();
  }

  function rows(call, longest) {
    const isOpen = opened?.key === call.key;
    const kind = call.event ? "event" : call.try > 0 && `async, try ${call.try}`;
    const total = call.wait + call.cold + call.run;
    // By the root, or one cold start would flatten every other bar.
    const bar = h(
      "span.phases",
      { "--share": Math.sqrt(total / longest) },
      PHASES.map((phase) => h("i", { class: phase, "--share": call[phase] / total })),
    );
    return [
      h(
        "tr",
        { key: call.key, class: isOpen && "open" },
        h(
          "td",
          opener(isOpen, () => toggle(call), time(call.time)),
        ),
        !id && h("td.subject", h("div.line", functionLink(call.function, call.name))),
        h(
          "td.grow",
          { class: !id && "wide" },
          h("div.line", h("code", `${call.method} ${call.path}`), kind && h("span.tag", kind)),
        ),
        h(
          "td",
          call.status ? status(call.status) : h("span.status.running", call.replica ? "running" : "waiting"),
        ),
        h("td.number.wide", call.wait >= 0.0005 ? duration(call.wait) : h("span.muted", NONE)),
        h("td.number.wide", call.cold ? duration(call.cold) : h("span.muted", NONE)),
        h("td.number", duration(call.run)),
        h("td.wide", bar),
      ),
      isOpen && details(call.key, about(call), opened.logs.view()),
    ];
  }

  function content() {
    if (!calls.length && failed)
      return empty("No call has failed", h("p", "A status of 500 or above counts as a failure."));
    if (!calls.length) {
      return empty(
        "No calls yet",
        h("p", id ? "Send one with the form above." : "Open a function, and call it from its page."),
      );
    }
    const longest = Math.max(...calls.map((call) => call.wait + call.cold + call.run));
    const columns = [
      "Time",
      ...(id ? ["grow:Request"] : ["Function", "grow wide:Request"]),
      "Status",
      ...TIMES,
    ];
    return table(
      columns,
      calls.map((call) => rows(call, longest)),
    );
  }

  // The rows stand still for whoever reads one, or moves through them by keyboard.
  const held = () => opened || document.querySelector("[aria-label='Recent calls'] tbody :focus-visible");

  return {
    async refresh() {
      const asked = failed;
      const [latest] = await Promise.all([
        ask("calls", { function: id, failed, most }),
        opened?.logs.refresh(),
      ]);
      if (asked !== failed) return;
      calls = held() ? calls.map((old) => latest.find((call) => call.key === old.key) ?? old) : latest;
    },
    view: () =>
      calls &&
      card(
        "Recent calls",
        [
          held() && h("span.muted", "Paused"),
          h("label.check", h("input", { type: "checkbox", onchange: filter }), "Failures only"),
        ],
        content(),
      ),
  };
}

const about = (call) =>
  facts(
    ["Call", h("code", call.id)],
    ["Request", h("code", `${call.method} ${call.path}`)],
    ["Event", call.event],
    ["Replica", call.replica],
    [
      "Time",
      `${duration(call.wait)} waiting, ${duration(call.cold)} in a cold start, ${duration(call.run)} running`,
    ],
    ["Problem", call.problem && h("span.bad", call.problem)],
  );
