// The table of peers.

import { byId, element, linkTo, patch, state } from "./dom.js";
import { search } from "./search.js";
import { facts, hostAndPort, streamLines, toneOf } from "./text.js";

/** @import { Pager } from "./pager.js" */
/** @import { Contents, Filters, Peer } from "./types.js" */

/** @type {(contents: Contents, filters: Filters, pager: Pager) => void} */
export function drawPeers({ peers }, filters, pager) {
  const candidates = [...peers.values()].filter((peer) => isWanted(peer, filters));
  const matches = search(candidates, filters.query, textsOf);
  patch(byId("rows"), pager.cut(matches).map(row));
  byId("range").hidden = peers.size === 0;
  byId("empty").hidden = peers.size > 0;
}

/** @type {(peer: Peer, filters: Filters) => boolean} */
export function isWanted(peer, { site, phase }) {
  return (site === "" || peer.site === site) && (phase === "" || peer.phase === phase);
}

/** @type {(peer: Peer) => (string | null)[]} */
function textsOf(peer) {
  const values = facts(peer).map(([, value]) => value);
  const conflict = peer.conflict ? "name conflict" : null;
  return [peer.name, peer.phase, conflict, hostAndPort(peer), peer.dnsName, ...values, ...Object.keys(peer.attributes)];
}

/** @type {(peer: Peer) => HTMLElement} */
function row(peer) {
  const [firstStream = ""] = streamLines(peer);
  const conflict = element("small", { class: "doubt" }, peer.conflict ? "name conflict" : "");
  const others = [peer.site, hostAndPort(peer), peer.roles.join(", "), peer.protocol];
  return element(
    "tr",
    { "data-key": peer.key, "data-peer": peer.key, "aria-current": `#${peer.key}` === location.hash },
    element("td", {}, linkTo(peer.key, peer.name), element("small", { class: "muted" }, firstStream)),
    element("td", {}, state(toneOf(peer.phase), peer.phase), conflict),
    ...others.map((text) => element("td", { class: "wide" }, text)),
  );
}
