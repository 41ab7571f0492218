// The short list of what is wrong, at the top of the page. It is hidden when there is nothing in it.

import { byId, element, linkTo, patch, state } from "./dom.js";
import { describeLink } from "./links.js";
import { counted } from "./text.js";
import { toneOfWorkload } from "./workloads.js";

/** @import { Contents, Device, Link, Peer, Tone, Workload } from "./types.js" */

/** The most lines for Devices, for links and for PeerWorkloads, and the most peers that a line names. */
const MAX_NAMED = 3;

/** @type {(contents: Contents, links: Link[]) => void} */
export function drawProblems(contents, links) {
  const peers = [...contents.peers.values()];
  const devices = contents.devices.filter((device) => !device.isReady || device.conflicts.length > 0);
  const brokenLinks = links.filter((link) => !link.up);
  const workloads = contents.workloads.filter((workload) => toneOfWorkload(workload) === "bad");
  /** @type {(phase: string) => Peer[]} */
  const inPhase = (phase) => peers.filter((peer) => peer.phase === phase);
  const conflicting = peers.filter((peer) => peer.conflict);
  const lines = [
    ...devices.slice(0, MAX_NAMED).map((device) => line(`device ${device.key}`, describeDevice(device))),
    ...remainder(devices.length, "more Device"),
    ...brokenLinks.slice(0, MAX_NAMED).map((link) => line(`link ${link.name}`, describeLink(link))),
    ...remainder(brokenLinks.length, "more link"),
    ...workloads.slice(0, MAX_NAMED).map((workload) => line(`workload ${workload.key}`, describeWorkload(workload))),
    ...remainder(workloads.length, "more PeerWorkload"),
    ...peerLine("bad", "Offline", inPhase("Offline")),
    ...peerLine("doubt", "Unknown", inPhase("Unknown")),
    ...peerLine("doubt", "Suspect", inPhase("Suspect")),
    ...peerLine("doubt", "in a name conflict", conflicting),
  ];
  patch(byId("problems"), lines);
  byId("attention").hidden = lines.length === 0;
}

/** @type {(key: string, ...children: (Node | string)[]) => HTMLElement} */
const line = (key, ...children) => element("li", { "data-key": key }, ...children);

/** @type {(device: Device) => HTMLElement} */
function describeDevice(device) {
  if (device.isReady) return state("doubt", `The Device ${device.key} has a conflict. ${device.conflicts.join(" ")}`);
  return state("bad", `The Device ${device.key} is down. ${device.why ?? ""}`);
}

/** @type {(workload: Workload) => HTMLElement} */
const describeWorkload = ({ key, message }) => state("bad", `The PeerWorkload ${key} is not Ready. ${message}`);

/** @type {(total: number, noun: string) => HTMLElement[]} */
function remainder(total, noun) {
  return total > MAX_NAMED ? [line(noun, `and ${counted(total - MAX_NAMED, noun)}`)] : [];
}

/**
 * A line that counts the peers, and names those that changed last.
 * @type {(tone: Tone, trouble: string, peers: Peer[]) => HTMLElement[]}
 */
function peerLine(tone, trouble, peers) {
  if (peers.length === 0) return [];
  const newestFirst = peers.toSorted((a, b) => Date.parse(b.since ?? "") - Date.parse(a.since ?? ""));
  const names = newestFirst.slice(0, MAX_NAMED).flatMap((peer, at) => [at ? ", " : " ", linkTo(peer.key, peer.name)]);
  const rest = peers.length > MAX_NAMED ? ", and more" : "";
  return [line(trouble, state(tone, `${counted(peers.length, "peer")} ${trouble}:`), ...names, rest)];
}
