// The links between sites.

import { byId, element, patch, state } from "./dom.js";

/** @import { Contents, Link, Peer, Tone } from "./types.js" */

/**
 * Every link, those in trouble first.
 * @type {(contents: Contents) => Link[]}
 */
export function allLinks(contents) {
  /** @type {(link: Link) => string} */
  const ends = (link) => [link.from, link.to].sort().join(" ");
  const declared = new Set(contents.links.map(ends));
  const bare = bareLinks(contents).filter((link) => !declared.has(ends(link)));
  return [...contents.links, ...bare].sort((a, b) => Number(a.up) - Number(b.up));
}

/**
 * A gateway that was started by hand has no SiteLink. It shows in the peers that it brings.
 * @type {(contents: Contents) => Link[]}
 */
function bareLinks({ peers, sites }) {
  /** @type {Map<string, string>} */
  const siteOfNetwork = new Map();
  /** @type {Peer[]} */
  const distant = [];
  for (const peer of peers.values()) {
    if (peer.via.length === 0) siteOfNetwork.set(peer.network, peer.site);
    else distant.push(peer);
  }
  const siteOfId = new Map(sites.map((site) => [site.id, site.name]));
  /** @type {Map<string, Link>} */
  const links = new Map();
  for (const peer of distant) {
    const id = peer.via[peer.via.length - 1];
    const from = siteOfNetwork.get(peer.network) ?? peer.network;
    const to = siteOfId.get(id) ?? `site-${id}`;
    const name = `${from} ${to}`;
    const link = links.get(name) ?? { name, from, to, up: false, isKnown: true, message: "none of its peers is Ready" };
    link.up ||= peer.phase === "Online";
    link.isKnown &&= peer.phase === "Online" || peer.phase === "Offline";
    links.set(name, link);
  }
  return [...links.values()];
}

/** @type {(link: Link) => HTMLElement} */
export function describeLink(link) {
  /** @type {(tone: Tone, text: string) => HTMLElement} */
  const line = (tone, text) => state(tone, `${link.from} ↔ ${link.to}: ${text}`);
  if (link.up) return line("good", "linked");
  if (!link.isKnown) return line("doubt", "unknown, because nothing reports on it");
  return line("bad", `down, ${link.message}`);
}

/** @type {(links: Link[]) => void} */
export function drawLinks(links) {
  const lines = links.map((link) => element("li", { "data-key": link.name }, describeLink(link)));
  patch(byId("links"), lines);
}
