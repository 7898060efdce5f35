// The bar at the top, and the notice that the page is out of date.

import { Refusal, signOut } from "../api.js";
import { h } from "../dom.js";
import { number } from "../format.js";
import { memory } from "../memory.js";
import { otherTheme, switchTheme } from "../theme.js";

export function header({ section, summary, trouble, signedOut }) {
  const here = section === "functions" ? "" : section;
  const tab = (to, ...label) => h("a", { href: `#/${to}`, "aria-current": to === here && "page" }, label);
  const inside = signedOut === null;
  const themeLabel = `Switch to the ${otherTheme()} theme`;
  return h(
    "div.bar",
    h("span.brand", h("span.logo", { "aria-hidden": "true" }, "λ"), "slimfn", h("small", summary?.version)),
    inside &&
      h(
        "nav",
        { "aria-label": "Sections" },
        tab("", "Functions"),
        tab("calls", "Calls"),
        tab("dead-letters", "Dead letters", summary?.dead > 0 && h("span.count", number(summary.dead))),
        tab("promql", "PromQL"),
      ),
    h(
      "div.tools",
      inside &&
        summary &&
        h("span.state", { class: trouble ? "failing" : "ready" }, trouble ? "Offline" : "Live"),
      h("button.quiet.theme", {
        key: "theme",
        onclick: switchTheme,
        "aria-label": themeLabel,
        title: themeLabel,
      }),
      inside && memory.key && h("button.quiet", { onclick: signOut }, "Sign out"),
    ),
  );
}

export function outage(trouble) {
  const what =
    trouble instanceof Refusal ? `The agent says: ${trouble.message}.` : "The agent does not answer.";
  return trouble && h("p.notice", { role: "alert" }, `${what} This is what it last said. Trying again…`);
}
