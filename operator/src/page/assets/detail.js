// One peer's detail. Which one is in the URL's fragment, so it can be linked to.

import { byId, element, patch, setText, state } from "./dom.js";
import { facts, toneOf } from "./text.js";

/** @import { Contents, Peer } from "./types.js" */

let shownKey = "";

/** @type {(contents: Contents, causeOfStaleness: string) => void} */
export function drawDetail({ peers, isLoaded }, causeOfStaleness) {
  const key = location.hash.slice(1);
  if (key !== shownKey) {
    setText(byId("copy"), "Copy");
    patch(byId("dns-name"), []);
  }
  shownKey = key;
  const peer = peers.get(key);
  byId("detail").hidden = key === "";
  setText(byId("detail-title"), peer?.name ?? key);

  const absence = isLoaded && peer === undefined ? "Gone. There is no such PeerNode now." : "";
  const note = causeOfStaleness || absence;
  setText(byId("detail-note"), note);
  byId("detail-note").hidden = note === "";

  // A long name breaks before a dot.
  const labels = (peer?.dnsName ?? "").split(/(?=\.)/);
  const pieces = labels.flatMap((label) => [new Text(label), element("wbr", {})]);
  patch(byId("dns-name"), pieces);
  byId("dns").hidden = !peer?.dnsName;
  patch(byId("fields"), peer === undefined ? [] : fields(peer));
}

/** @type {(peer: Peer) => HTMLElement[]} */
function fields(peer) {
  /** @type {(name: string, value: Node | string) => HTMLElement[]} */
  const field = (name, value) => [
    element("dt", { "data-key": name }, name),
    element("dd", { "data-key": name }, value),
  ];
  const known = facts(peer).flatMap(([name, value]) => (value ? field(name, value) : []));
  return [...field("Phase", state(toneOf(peer.phase), peer.phase)), ...known];
}

export function closeDetail() {
  if (shownKey === "") return;
  const link = byId("rows").querySelector(`a[data-key="${CSS.escape(shownKey)}"]`);
  (link instanceof HTMLElement ? link : byId("search")).focus();
  // Setting location.hash to nothing would scroll to the top.
  history.pushState(null, "", location.pathname);
  dispatchEvent(new HashChangeEvent("hashchange"));
}

/** The clipboard is there only for a page on localhost, or with TLS. Elsewhere, the name is left selected. */
export async function copyDnsName() {
  getSelection()?.selectAllChildren(byId("dns-name"));
  try {
    await navigator.clipboard.writeText(byId("dns-name").textContent ?? "");
    setText(byId("copy"), "Copied");
  } catch {
    setText(byId("copy"), "Selected");
  }
}
