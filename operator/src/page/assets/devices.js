// The table of Devices. It is hidden in a cluster that has none.

import { byId, element, linkTo, patch, state } from "./dom.js";
import { search } from "./search.js";
import { isWanted } from "./table.js";
import { streamLines } from "./text.js";

/** @import { Pager } from "./pager.js" */
/** @import { Contents, Device, Filters, Peer } from "./types.js" */
/** @typedef {{device: Device, peers: Peer[]}} Entry */

/** @type {(contents: Contents, filters: Filters, pager: Pager) => void} */
export function drawDevices(contents, filters, pager) {
  const entries = contents.devices.map((device) => {
    const peers = device.peers.flatMap((key) => contents.peers.get(key) ?? []);
    return { device, peers };
  });
  // A Device with no peer has no site and no phase, and is too important to be filtered out for that.
  const candidates = entries.filter(({ peers }) => peers.length === 0 || peers.some((peer) => isWanted(peer, filters)));
  const matches = search(candidates, filters.query, textsOf);
  patch(byId("device-rows"), pager.cut(matches).map(row));
  byId("devices").hidden = entries.length === 0;
}

/** @type {(device: Device) => string} */
const stateOf = (device) => (device.isReady ? "Ready" : "Down");

/** @type {(device: Device) => string} */
const remarks = (device) => [device.isReady ? "" : device.why, ...device.conflicts].join(" ");

/** @type {(entry: Entry) => (string | null)[]} */
function textsOf({ device, peers }) {
  const ofPeers = peers.flatMap((peer) => [peer.name, ...streamLines(peer)]);
  return [device.key, stateOf(device), remarks(device), device.address, device.dnsName, ...ofPeers];
}

/** @type {(entry: Entry) => HTMLElement} */
function row({ device, peers }) {
  /** @type {(text: string) => HTMLElement} */
  const aside = (text) => element("small", { class: "muted" }, text);
  const [firstStream = ""] = peers.filter((peer) => peer.phase !== "Offline").flatMap(streamLines);
  return element(
    "tr",
    { "data-key": device.key },
    element("td", {}, element("b", {}, device.key), aside(device.dnsName ?? ""), aside(firstStream)),
    element("td", {}, state(device.isReady ? "good" : "bad", stateOf(device)), aside(remarks(device))),
    element("td", { class: "wide" }, device.address ?? ""),
    element("td", { class: "wide" }, ...peers.map((peer) => element("p", {}, linkTo(peer.key, peer.name)))),
  );
}
