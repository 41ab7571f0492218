// The picture: a card for each site, a bus for each of its networks with a dot for each peer, and a wire for each link.

import { byId, counted, element, refill, state, toneOf } from "./dom.js";

const MAX_DOTS = 48;
const MAX_NETWORKS = 6;
const MAX_SITES = 64;
// The height of #wires.
const WIRE_HEIGHT = 44;

export function drawMap(model, choose) {
  const bySite = Map.groupBy(model.peers, (peer) => peer.site);
  const ids = new Map(model.sites.map((site) => [site.name, site.id]));
  const links = [...model.links, ...bareLinks(model)];
  // The built-in site is worth a card only if it has peers, or is the only one.
  const isShown = (name) => name !== "" && (name !== "local" || bySite.has(name) || ids.size === 1);
  const names = [...new Set([...ids.keys(), ...bySite.keys()])].filter(isShown).sort().slice(0, MAX_SITES);

  const cards = names.map((name) => {
    const peers = bySite.get(name) ?? [];
    const facts = `${ids.get(name) == null ? "" : `id ${ids.get(name)} · `}${counted(peers.length, "peer")}`;
    const attributes = { "data-key": name, "aria-pressed": model.site === name, title: "List only this site's peers" };
    const title = element("button", attributes, element("b", {}, name), element("span", { class: "muted" }, facts));
    title.addEventListener("click", () => choose(name));
    return element("li", {}, title, ...networks(peers));
  });
  refill(byId("sites"), cards);
  drawLinks(links, (name) => cards[names.indexOf(name)]);
}

function networks(peers) {
  const labelOf = (peer) => (peer.via.length > 0 ? "through a gateway" : peer.network || "on no network");
  const all = [...Map.groupBy(peers, labelOf)].sort(([a], [b]) => a.localeCompare(b));
  const drawn = all.slice(0, MAX_NETWORKS).map(([label, members]) => {
    const online = members.filter((peer) => peer.phase === "Online");
    // Where there are too many to draw, those in trouble are the ones that matter.
    const dots = [...members.filter((peer) => peer.phase !== "Online"), ...online].slice(0, MAX_DOTS);
    const tally = element("span", { class: "muted" }, `${online.length} of ${members.length} Online`);
    const dot = (peer) => element("i", { class: toneOf(peer.phase), title: `${peer.name}: ${peer.phase}` });
    const bus = element("div", { class: "dots", "aria-hidden": true }, ...dots.map(dot));
    return element("div", { class: "network" }, element("p", {}, element("span", {}, label), tally), bus);
  });
  const more = all.length - drawn.length;
  return more > 0 ? [...drawn, element("p", { class: "network muted" }, `and ${more} more`)] : drawn;
}

// A gateway that was started by hand has no SiteLink. It shows in the peers that it brings.
function bareLinks({ peers, sites, links }) {
  const nameOf = (id) => sites.find((site) => site.id === id)?.name ?? `site-${id}`;
  const homes = new Map(peers.filter((peer) => peer.via.length === 0).map((peer) => [peer.network, peer.site]));
  const found = new Map();
  for (const peer of peers.filter((each) => each.via.length > 0 && homes.has(each.network))) {
    const [from, to] = [homes.get(peer.network), nameOf(peer.via.at(-1))];
    const up = peer.phase !== "Offline" || found.get(`${from} ${to}`)?.up;
    found.set(`${from} ${to}`, { from, to, up, message: "none of its peers is Ready" });
  }
  const isSame = (a, b) => [a.from, a.to].sort().join() === [b.from, b.to].sort().join();
  return [...found.values()].filter((bare) => !links.some((link) => isSame(link, bare)));
}

function drawLinks(links, cardOf) {
  const toneOfLink = (link) => (link.up ? "good" : "bad");
  const words = (link) => `${link.from} ↔ ${link.to}: ${link.up ? "linked" : `down, ${link.message ?? "no status yet"}`}`;
  byId("links").replaceChildren(...links.map((link) => element("li", {}, state(toneOfLink(link), words(link)))));

  const wired = links.filter((link) => cardOf(link.from) && cardOf(link.to));
  byId("canvas").classList.toggle("wired", wired.length > 0);
  const middle = (name) => cardOf(name).offsetLeft + cardOf(name).offsetWidth / 2;
  const wires = wired.map((link) => {
    const [start, end] = [middle(link.from), middle(link.to)].sort((a, b) => a - b);
    const top = Math.max(-8, 12 - (end - start) / 60);
    const wire = document.createElementNS("http://www.w3.org/2000/svg", "path");
    wire.setAttribute("d", `M${start + 12} ${WIRE_HEIGHT} C${start + 12} ${top} ${end - 12} ${top} ${end - 12} ${WIRE_HEIGHT}`);
    wire.setAttribute("class", toneOfLink(link));
    return wire;
  });
  byId("wires").replaceChildren(...wires);
}
