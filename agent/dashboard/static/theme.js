// Light or dark: as the system has it, unless the viewer chooses.

import { memory, remember } from "./memory.js";

const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

export const theme = () => memory.theme ?? (systemIsDark.matches ? "dark" : "light");
export const otherTheme = () => (theme() === "dark" ? "light" : "dark");
export const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export function switchTheme() {
  remember({ theme: otherTheme() });
  apply();
}

function apply() {
  document.documentElement.dataset.theme = theme();
  dispatchEvent(new Event("themechange"));
}

systemIsDark.addEventListener("change", apply);
apply();
