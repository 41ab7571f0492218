// Builds elements. Text only ever becomes text nodes, so nothing that a peer says can become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

export const toneOf = (phase) => ({ Online: "good", Offline: "bad" })[phase] ?? "doubt";

export const state = (tone, text) => element("span", { class: `state ${tone}` }, text);

export const linkTo = (key, name) => element("a", { href: `#${key}`, "data-key": key, title: name }, name);

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// Replaces a list's children, and keeps the keyboard's focus on the one with the same key.
export function refill(parent, children) {
  const key = parent.contains(document.activeElement) ? document.activeElement.dataset.key : undefined;
  parent.replaceChildren(...children);
  if (key !== undefined) parent.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });
}
