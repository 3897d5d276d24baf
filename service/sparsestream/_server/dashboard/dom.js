// Small helpers. Text enters the page only as text nodes, so a user's name can never become markup.

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** The elements under `root`, by their data-part or id. */
export const partsOf = (root) =>
  Object.fromEntries([...root.querySelectorAll("[data-part], [id]")].map((part) => [part.dataset.part ?? part.id, part]));

/** Puts a template in <main>, and returns its parts. */
export function show(template) {
  const main = document.querySelector("main");
  for (const chart of main.querySelectorAll(".js-plotly-plot")) Plotly.purge(chart);
  main.replaceChildren(document.getElementById(template).content.cloneNode(true));
  scrollTo(0, 0);
  return partsOf(main);
}

/** Leaves the element alone if it reads so already, which keeps a selection in it. */
export function setText(target, text) {
  if (target.textContent !== String(text)) target.textContent = text;
}

/**
 * Gives `parent` a child for each item, in order. `make(item)` builds one, with an `update(item)` of its own.
 * A child lasts as long as its key does, so that a click or the focus is not lost to a refresh.
 */
export function list(parent, items, keyOf, make) {
  const focused = document.activeElement;
  const known = new Map([...parent.children].map((child) => [child.key, child]));
  const children = items.map((item) => known.get(keyOf(item)) ?? Object.assign(make(item), { key: keyOf(item) }));
  for (const child of children) known.delete(child.key);
  for (const child of known.values()) child.remove();
  children.forEach((child, k) => {
    child.update(items[k]);
    if (parent.children[k] !== child) parent.insertBefore(child, parent.children[k]);
  });
  if (focused !== document.activeElement) focused?.focus({ preventScroll: true });
}

/** A row with a cell under each of the table's headings, and in its classes. */
export const rowOf = (body) =>
  element("tr", {}, ...[...body.parentElement.tHead.rows[0].cells].map(({ className }) => element("td", { className })));

export function notify(text) {
  Object.assign(document.getElementById("notice"), { textContent: text, hidden: !text });
}
