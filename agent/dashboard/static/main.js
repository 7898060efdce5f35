// Choosing the page by the address, and keeping it up to date.
// A page is { title, refresh(summary), view(summary), close() }, made from a function that redraws it.

import { Refusal, ask, hasKey, signIn } from "./api.js";
import { render } from "./dom.js";
import { callsPage } from "./pages/calls.js";
import { deadLettersPage } from "./pages/dead-letters.js";
import { functionPage } from "./pages/function.js";
import { overviewPage } from "./pages/overview.js";
import { promqlPage } from "./pages/promql.js";
import { signedOut } from "./pages/signed-out.js";
import { header, outage } from "./parts/header.js";

const PAGES = new Map([
  ["functions", functionPage],
  ["calls", callsPage],
  ["dead-letters", deadLettersPage],
  ["promql", promqlPage],
]);
const main = document.querySelector("main");
const state = { section: "", summary: null, trouble: null, signedOut: null };
let page, timer;
let round = 0;

function draw() {
  render(document.querySelector("header"), header(state));
  if (state.signedOut !== null) render(main, signedOut(state.signedOut));
  else render(main, outage(state.trouble), state.summary && page.view(state.summary));
}

/** The next round starts only after this one, so a slow agent is never sent more. */
async function refresh() {
  clearTimeout(timer);
  if (state.signedOut !== null) return;
  const mine = ++round;
  try {
    const summary = await ask("summary");
    await page.refresh(summary);
    Object.assign(state, { summary, trouble: null });
  } catch (error) {
    state.trouble = error;
    if (error.status === 401) state.signedOut = "Your sign-in has ended, as it does when the agent restarts.";
  }
  if (mine === round) timer = setTimeout(refresh, document.hidden ? 4000 : 1000);
  draw();
}

function open() {
  const [, section, name = ""] = location.hash.split("/");
  page?.close?.();
  state.section = PAGES.has(section) ? section : "";
  page = (PAGES.get(section) ?? overviewPage)({ draw, refresh }, decoded(name));
  document.title = `${page.title} · slimfn`;
  render(main);
  draw();
  refresh();
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

try {
  await signIn();
  if (!hasKey()) state.signedOut = "";
} catch (error) {
  if (!hasKey()) {
    state.signedOut =
      error instanceof Refusal ? "That link has been used, or has expired." : "The agent did not answer.";
  }
}
open();
addEventListener("hashchange", () => {
  open();
  scrollTo(0, 0);
  main.focus({ preventScroll: true });
});
addEventListener("themechange", draw);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
