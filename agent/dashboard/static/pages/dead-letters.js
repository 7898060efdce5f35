// Queued calls that have failed for good, of all functions or of one.

import { ask, complaint, get } from "../api.js";
import { h } from "../dom.js";
import { counted, time } from "../format.js";
import {
  card,
  details,
  empty,
  facts,
  headerLines,
  opener,
  problem,
  status,
  table,
  text,
} from "../parts/bits.js";
import { logs } from "../parts/logs.js";

const SHOWN = 100;
const STALE = 10_000;
const COLUMNS = [
  "Failed at",
  "Function",
  "wide:Request",
  "grow wide:Problem",
  "number wide:Tries",
  "number:",
];

export function deadLettersPage(app, id) {
  const only = id ? `?function=${encodeURIComponent(id)}` : "";
  let letters, listed, opened, outcome;

  async function retry(path) {
    outcome = await ask(path).then(
      ({ count }) =>
        h("p.notice.done", { role: "status" }, `${counted(count, "call")} went back into the queue.`),
      (error) => problem(complaint(error)),
    );
    listed = null;
    app.refresh();
  }

  async function toggle(letter) {
    try {
      const whole = opened?.id !== letter.id && (await get(`queue/calls/${letter.id}`));
      opened = whole ? { ...whole, logs: logs(whole.function, whole.id) } : null;
    } catch (error) {
      outcome = problem(complaint(error));
    }
    app.refresh();
  }

  function rows(letter) {
    const isOpen = opened?.id === letter.id;
    return [
      h(
        "tr",
        { key: letter.id, class: isOpen && "open" },
        h(
          "td",
          opener(isOpen, () => toggle(letter), time(letter.finished_at)),
        ),
        h("td.subject", h("div.line", h("span.name", letter.function))),
        h("td.subject.wide", h("div.line", h("code", `${letter.method} ${letter.path}`))),
        h("td.grow.wide", h("div.line", h("span", letter.problem))),
        h("td.number.wide", letter.tries.length),
        h(
          "td.number",
          h("button.small", { onclick: () => retry(`queue/calls/${letter.id}/retry`) }, "Retry"),
        ),
      ),
      isOpen && details(letter.id, about(opened), opened.logs.view()),
    ];
  }

  const tools = () => [
    id && h("a", { href: "#/dead-letters" }, "Show those of all functions"),
    letters.length > 0 && h("button", { onclick: () => retry(`queue/retry${only}`) }, "Retry all"),
  ];

  return {
    title: "Dead letters",
    async refresh({ dead }) {
      // The list is read from disk, so not in every round.
      if (listed?.dead !== dead || Date.now() > listed.at + STALE) {
        letters = (await get(`queue/calls${only}`).catch(noneIfGone)).items;
        listed = { dead, at: Date.now() };
      }
      await opened?.logs.refresh();
    },
    view: () =>
      letters && [
        h("h1.unseen", "Dead letters"),
        outcome,
        card(
          id ? `Dead letters of ${id.replace(/\.default$/, "")}` : "Dead letters",
          tools(),
          letters.length
            ? table(COLUMNS, letters.map(rows))
            : empty(
                "No dead letters",
                h("p", "An async call that fails its last try is kept here, so that you can retry it."),
              ),
          letters.length >= SHOWN &&
            h("p.foot.muted", `These are the oldest ${SHOWN}. Retry all takes the rest too.`),
        ),
      ],
  };
}

function noneIfGone(error) {
  if (error.status !== 404) throw error;
  return { items: [] };
}

const about = (letter) =>
  facts(
    ["Call", h("code", letter.id)],
    ["Problem", h("span.bad", letter.problem)],
    ["Request", h("code", `${letter.method} ${letter.path}${letter.query ? "?" : ""}${letter.query ?? ""}`)],
    ["Headers", letter.headers?.length > 0 && text("Request headers", headerLines(letter.headers))],
    [
      "Body",
      letter.body
        ? text("Request body", letter.body)
        : letter.body_size > 0 && counted(letter.body_size, "byte"),
    ],
    [
      "Tries",
      letter.tries.map((each) => h("p.row", time(each.started_at), status(each.status), each.message)),
    ],
    ["Response", letter.result && text("Last response", letter.result)],
  );
