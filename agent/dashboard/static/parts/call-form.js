// Calling a function, and showing its response.

import { ask, complaint } from "../api.js";
import { h } from "../dom.js";
import { duration } from "../format.js";
import { card, headerLines, problem, status, text } from "./bits.js";

const METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE"];

export function callForm(app, id) {
  let underWay = null;
  let result = null;

  async function submit(event) {
    event.preventDefault();
    if (underWay) return;
    const fields = Object.fromEntries(new FormData(event.target));
    const queued = event.submitter?.value === "queue";
    [underWay, result] = [new AbortController(), null];
    app.draw();
    const { signal } = underWay;
    result = await ask("call", { ...fields, function: id, queued }, { signal }).then(
      (outcome) => (queued ? receipt(outcome) : response(outcome)),
      (error) => !signal.aborted && problem(complaint(error)),
    );
    underWay = null;
    app.refresh();
  }

  function onkeydown(event) {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) event.currentTarget.requestSubmit();
  }

  const area = (label, name, placeholder) =>
    h("label", label, h("textarea", { name, placeholder, rows: 2, spellcheck: "false" }));

  const form = () =>
    h(
      "form.stack",
      { onsubmit: submit, onkeydown, autocomplete: "off" },
      h(
        "div.row",
        h(
          "select",
          { name: "method", "aria-label": "Method" },
          METHODS.map((method) => h("option", method)),
        ),
        h("input.fill", {
          name: "target",
          "aria-label": "Path and query",
          placeholder: "/path?name=value",
          spellcheck: "false",
        }),
      ),
      h(
        "div.pair",
        area("Headers", "headers", "Content-Type: application/json"),
        area("Body", "body", '{"key": "value"}'),
      ),
      h(
        "div.row",
        h("button.primary", { "aria-disabled": String(!!underWay) }, "Call"),
        h("button", { value: "queue", "aria-disabled": String(!!underWay) }, "Queue as async"),
        underWay && h("button.quiet", { type: "button", onclick: () => underWay?.abort() }, "Stop waiting"),
      ),
      h("div.stack.result", { role: "status" }, result),
    );

  return { view: () => card("Call it", null, h("div.body", form())), close: () => underWay?.abort() };
}

const receipt = (outcome) => h("p.row", status(202), "Queued as", h("code", outcome.id));

const response = (outcome) => [
  h("p.row", status(outcome.status), `in ${duration(outcome.seconds)}`, h("code.muted", outcome.id)),
  outcome.body ? text("Response body", outcome.body) : h("p.muted", "The body is empty."),
  outcome.cut && h("p.muted", "Only the first 64 KiB are shown."),
  h("details", h("summary", "Response headers"), text("Response headers", headerLines(outcome.headers))),
];
