// Builds and changes elements. Text only ever becomes text nodes, so nothing that a peer says can become markup.

/** @import { Tone } from "./types.js" */

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(tag: string, attributes: Record<string, string | boolean>, ...children: (Node | string)[]) => HTMLElement} */
export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/** @type {(tone: Tone, text: string) => HTMLElement} */
export const state = (tone, text) => element("span", { class: `state ${tone}` }, text);

/** @type {(key: string, name: string) => HTMLElement} */
export const linkTo = (key, name) => element("a", { href: `#${key}`, "data-key": key, "data-peer": key }, name);

/** @type {(target: Node, text: string) => void} */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/**
 * Makes an element's children look like `wanted`. It changes only what differs, so that the focus, a selection and a
 * click that has begun all survive. Children are told apart by their `data-key`, or else by their position.
 * @type {(parent: Element, wanted: Node[]) => void}
 */
export function patch(parent, wanted) {
  const unused = new Map([...parent.childNodes].map((child, index) => [identity(child, index), child]));
  const children = wanted.map((model, index) => {
    const old = unused.get(identity(model, index));
    if (old === undefined) return model;
    unused.delete(identity(model, index));
    imitate(old, model);
    return old;
  });
  const kept = new Set(children);
  for (const child of [...parent.childNodes]) {
    if (!kept.has(child)) child.remove();
  }
  arrange(parent, children);
}

/** @type {(node: Node, index: number) => string} */
function identity(node, index) {
  const key = node instanceof HTMLElement ? node.dataset.key : undefined;
  return key === undefined ? `${node.nodeName} at ${index}` : `${node.nodeName} for ${key}`;
}

/** @type {(node: Node, model: Node) => void} */
function imitate(node, model) {
  if (node.isEqualNode(model)) return;
  if (!(node instanceof Element && model instanceof Element)) {
    node.nodeValue = model.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!model.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) node.setAttribute(name, value);
  patch(node, [...model.childNodes]);
}

/**
 * Puts the children in order. One that is in use stays where it is, and the others move around it.
 * @type {(parent: Element, children: Node[]) => void}
 */
function arrange(parent, children) {
  let next = parent.firstChild;
  for (const child of children) {
    const isAhead = next !== null && child.parentNode === parent && follows(child, next);
    if (child === next || (isAhead && isInUse(child))) {
      next = child.nextSibling;
    } else {
      parent.insertBefore(child, next);
    }
  }
}

/** @type {(later: Node, earlier: Node) => boolean} */
const follows = (later, earlier) => (earlier.compareDocumentPosition(later) & Node.DOCUMENT_POSITION_FOLLOWING) !== 0;

/** @type {(node: Node) => boolean} */
function isInUse(node) {
  const isHeld = node instanceof Element && node.matches(":active, :focus-within");
  return isHeld || getSelection()?.containsNode(node, true) === true;
}
