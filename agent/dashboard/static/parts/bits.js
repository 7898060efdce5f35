// Small pieces that several pages use.

import { h } from "../dom.js";
import { sentence } from "../format.js";

export const card = (title, tools, ...content) =>
  h(
    "section.card",
    { key: title, "aria-label": title },
    h("div.head", h("h2", title), h("div.tools", tools)),
    content,
  );

export const empty = (title, ...advice) => h("div.empty", { key: "empty" }, h("strong", title), advice);
export const command = (text) => h("pre.command", text);
export const problem = (text) => text && h("p.notice", { role: "alert" }, sentence(text));
export const condition = (name) => h("span.state", { class: name }, sentence(name));
export const functionLink = (id, name) =>
  h("a.name", { href: `#/functions/${encodeURIComponent(id)}` }, name);

export function status(code) {
  const tone = code >= 500 ? "bad" : code >= 400 ? "warn" : "good";
  return h("span.status", { class: tone, title: code === 499 && "The caller left" }, code);
}

/** A column is its heading, with any classes before a colon: "number wide:Wait". */
export function table(columns, rows) {
  const headings = columns.map((column) => {
    const [text, classes] = column.split(":").reverse();
    return h("th", { scope: "col", class: classes }, text);
  });
  return h("table", h("thead", h("tr", headings)), h("tbody", rows));
}

/** Pairs of a term and its value. Those with no value are left out. */
export const facts = (...pairs) =>
  h(
    "dl.facts",
    pairs.map(([term, value]) => value && [h("dt", term), h("dd", value)]),
  );

export const text = (label, content) =>
  h("pre.text", { key: label, tabindex: 0, "aria-label": label }, content);
export const headerLines = (pairs) => pairs.map(([name, value]) => `${name}: ${value}`).join("\n");

/** A button that opens a row of details under its own. */
export const opener = (isOpen, onclick, ...label) =>
  h("button.opener", { "aria-expanded": String(isOpen), onclick }, label);

export const details = (key, ...content) =>
  h("tr.details", { key: `details ${key}` }, h("td", { colspan: 99 }, h("div.stack", content)));
