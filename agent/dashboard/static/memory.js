// What outlasts a reload. Cookies and web storage would be shared with every page that a function serves.
//
// So the key is split, and neither half is of any use alone. One is in the address, which the browser's
// history keeps but other pages cannot see. The other is the tab's name, which a later page in this tab
// can see but no history keeps.

const [, half, chosen] = /^slimfn:(\w*):(light|dark)?$/.exec(window.name) ?? [];
const query = new URLSearchParams(location.search);

export const code = query.get("sign-in");
export const memory = { key: half && query.get("tab") ? query.get("tab") + half : null, theme: chosen };

export function remember(changes = {}) {
  const { key, theme } = Object.assign(memory, changes);
  const middle = key?.length / 2;
  window.name = `slimfn:${key?.slice(middle) ?? ""}:${theme ?? ""}`;
  history.replaceState(
    null,
    "",
    location.pathname + (key ? `?tab=${key.slice(0, middle)}` : "") + location.hash,
  );
}
