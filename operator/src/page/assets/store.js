// The page's copy of the cluster.

import { naturalOrder } from "./text.js";

/** @import { Contents, Device, FeedEvent, Link, Peer, Site, Transition, Workload } from "./types.js" */

/** @type {Contents} */
export const contents = {
  isLoaded: false,
  peers: new Map(),
  devices: [],
  sites: [],
  links: [],
  workloads: [],
  recent: [],
};

/** What has arrived. It becomes the contents only when it is complete, so a reconnection does not blank the page. */
let arrived = nothing();

/**
 * @type {() => {
 *   peers: Map<string, Peer>, devices: Map<string, Device>, sites: Site[], links: Link[], workloads: Workload[]
 * }}
 */
function nothing() {
  return { peers: new Map(), devices: new Map(), sites: [], links: [], workloads: [] };
}

/**
 * Takes in an event, and says whether the contents have changed.
 * @type {(event: FeedEvent) => boolean}
 */
export function take([name, data]) {
  if (name === "sites") arrived.sites = data;
  if (name === "links") arrived.links = data;
  if (name === "workloads") arrived.workloads = data;
  if (name === "devices") update(arrived.devices, data);
  if (name !== "peers") return false;
  if (data.reset) arrived = nothing();
  update(arrived.peers, data);
  if (data.complete) publish(data.recent ?? []);
  return data.complete;
}

/** @type {<Row extends {key: string}>(table: Map<string, Row>, changes: {rows: Row[], gone: string[]}) => void} */
function update(table, { rows, gone }) {
  for (const key of gone) table.delete(key);
  for (const row of rows) table.set(row.key, row);
}

/** @type {(recent: Transition[]) => void} */
function publish(recent) {
  const peers = [...arrived.peers.values()].sort((a, b) => naturalOrder(a.name, b.name) || naturalOrder(a.key, b.key));
  contents.peers = new Map(peers.map((peer) => [peer.key, peer]));
  // The next sort is quick if it starts from this order.
  arrived.peers = new Map(contents.peers);
  contents.devices = [...arrived.devices.values()].sort(
    (a, b) => Number(a.isReady) - Number(b.isReady) || naturalOrder(a.key, b.key),
  );
  contents.sites = arrived.sites;
  contents.links = arrived.links;
  contents.workloads = arrived.workloads;
  contents.recent = recent;
  contents.isLoaded = true;
}
