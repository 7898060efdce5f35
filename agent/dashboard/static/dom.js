// Describing elements, and bringing the page in line with a description.
// A string only ever becomes a text node. Elements are updated in place, so that focus, selection,
// scrolling and what was typed all outlast a refresh.

const described = new WeakMap();

/** `name` is a tag with any classes, as in "td.number". A child may be a real node, too. */
export function h(name, props, ...children) {
  if (props?.constructor !== Object || "tag" in props) [props, children] = [{}, [props, ...children]];
  const [tag, ...classes] = name.split(".");
  const { key, class: more, ...rest } = props;
  return {
    tag,
    key,
    props: { ...rest, class: [...classes, more].filter(Boolean).join(" ") || null },
    children,
  };
}

export function render(parent, ...children) {
  const wanted = children.flat(Infinity).filter((child) => child || child === 0);
  const spare = Map.groupBy([...parent.childNodes], (node) => described.get(node)?.identity);
  const nodes = wanted.map((child) => (child instanceof Node ? child : update(child, spare)));
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  const focused = document.activeElement;
  nodes.forEach((node, place) => {
    if (parent.childNodes[place] !== node) parent.insertBefore(node, parent.childNodes[place] ?? null);
  });
  if (focused !== document.activeElement && parent.contains(focused)) focused.focus({ preventScroll: true });
}

function update(child, spare) {
  const identity = child.tag ? `${child.tag} ${child.key ?? ""}` : "#text";
  const node =
    spare.get(identity)?.shift() ??
    (child.tag ? document.createElement(child.tag) : document.createTextNode(""));
  if (child.tag) {
    const old = described.get(node)?.props ?? {};
    for (const name of Object.keys({ ...old, ...child.props })) {
      if (old[name] !== child.props[name]) set(node, name, child.props[name]);
    }
    render(node, child.children);
  } else if (node.data !== String(child)) {
    node.data = child;
  }
  described.set(node, { identity, props: child.props });
  return node;
}

function set(element, name, value) {
  if (name.startsWith("on")) element[name] = value ?? null;
  else if (name.startsWith("--")) element.style.setProperty(name, value ?? null);
  else if (value === null || value === undefined || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : value);
}
