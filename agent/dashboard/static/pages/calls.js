// The latest calls of all functions.

import { h } from "../dom.js";
import { callList } from "../parts/call-list.js";

export function callsPage(app) {
  const calls = callList(app, { most: 100 });
  return { title: "Calls", refresh: calls.refresh, view: () => [h("h1.unseen", "Calls"), calls.view()] };
}
