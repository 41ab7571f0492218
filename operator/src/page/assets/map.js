// A card for each site, with a bus for each of its networks and a dot for each peer. Trouble comes first in all three.

import { byId, element, patch, state } from "./dom.js";
import { counted, naturalOrder, toneOf } from "./text.js";

/** @import { Contents, Link, Peer } from "./types.js" */
/** @typedef {{name: string, peers: Peer[], down: number, doubtful: number}} Group */

const MAX_NETWORKS = 3;
const MAX_DOTS = 16;

/** @type {(contents: Contents, links: Link[], chosen: string) => void} */
export function drawSites({ peers, sites }, links, chosen) {
  const bySite = Map.groupBy(peers.values(), (peer) => peer.site);
  const ids = new Map(sites.map((site) => [site.name, site.id]));
  const brokenLinks = links.filter((link) => !link.up);
  const cutOff = new Set(brokenLinks.flatMap((link) => [link.from, link.to]));
  // The built-in site is worth a card only if it has peers, or is the only one.
  /** @type {(name: string) => boolean} */
  const isShown = (name) => name !== "" && (name !== "local" || bySite.has(name) || ids.size === 1);
  const names = [...new Set([...ids.keys(), ...bySite.keys()])].filter(isShown);
  const groups = names.map((name) => group(name, bySite.get(name) ?? []));
  groups.sort((a, b) => Number(cutOff.has(b.name)) - Number(cutOff.has(a.name)) || troubledFirst(a, b));

  const cards = groups.map((site) => {
    const id = ids.get(site.name);
    const facts = `${typeof id === "number" ? `id ${id} · ` : ""}${counted(site.peers.length, "peer")}`;
    const title = element(
      "button",
      { "data-site": site.name, "aria-pressed": site.name === chosen, title: "List only this site's peers" },
      element("b", {}, site.name),
      element("span", { class: "muted" }, facts),
    );
    return element("li", { "data-key": site.name }, title, trouble(site, cutOff.has(site.name)), ...networks(site));
  });
  patch(byId("sites"), cards);
}

/** @type {(name: string, peers: Peer[]) => Group} */
function group(name, peers) {
  const down = peers.filter((peer) => toneOf(peer.phase) === "bad").length;
  const doubtful = peers.filter((peer) => toneOf(peer.phase) === "doubt").length;
  return { name, peers, down, doubtful };
}

/** @type {(a: Group, b: Group) => number} */
const troubledFirst = (a, b) => b.down - a.down || b.doubtful - a.doubtful || naturalOrder(a.name, b.name);

/** @type {(site: Group, isCutOff: boolean) => HTMLElement} */
function trouble({ down, doubtful }, isCutOff) {
  const line = element("p", {});
  if (down > 0) line.append(state("bad", `${down} down`), " ");
  if (doubtful > 0) line.append(state("doubt", `${doubtful} in doubt`), " ");
  if (isCutOff) line.append(state("doubt", "check its link"));
  return line;
}

/** @type {(site: Group) => HTMLElement[]} */
function networks(site) {
  /** @type {(peer: Peer) => string} */
  const labelOf = (peer) => (peer.via.length > 0 ? "through a gateway" : peer.network || "on no network");
  const all = [...Map.groupBy(site.peers, labelOf)].map(([label, peers]) => group(label, peers)).sort(troubledFirst);
  const drawn = all.slice(0, MAX_NETWORKS).map(bus);
  const more = all.length - drawn.length;
  return more > 0 ? [...drawn, element("p", { class: "network muted" }, `and ${more} more`)] : drawn;
}

/** @type {(network: Group) => HTMLElement} */
function bus({ name, peers }) {
  const online = peers.filter((peer) => peer.phase === "Online");
  const others = peers.filter((peer) => peer.phase !== "Online");
  const dots = [...others, ...online]
    .slice(0, MAX_DOTS)
    .map((peer) => element("i", { class: toneOf(peer.phase), title: `${peer.name}: ${peer.phase}` }));
  const tally = element("span", { class: "muted" }, `${online.length} of ${peers.length} Online`);
  return element(
    "div",
    { class: "network", "data-key": name },
    element("p", {}, element("span", {}, name), tally),
    element("div", { class: "dots", "aria-hidden": true }, ...dots),
  );
}
