// There is no field for the token, on purpose: a function's page could show one just like it.

import { h } from "../dom.js";
import { command, empty, problem } from "../parts/bits.js";

export const signedOut = (why) =>
  h(
    "section.card.alone",
    { key: "signed out" },
    empty(
      "Sign in with a link",
      problem(why),
      h("p", "The agent prints one when it starts. For another, run:"),
      command("slimfn dashboard"),
      h("p", "Each link works once. This page never asks for your token."),
    ),
  );
