// The words that the parts of the page share.

/** @import { Peer, Tone } from "./types.js" */

/** Puts `cam2` before `cam10`. */
export const naturalOrder = new Intl.Collator("en", { numeric: true, sensitivity: "base" }).compare;

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @type {(phase: string) => Tone} */
export function toneOf(phase) {
  if (phase === "Online") return "good";
  return phase === "Offline" ? "bad" : "doubt";
}

/** @type {(milliseconds: number) => string} */
export function duration(milliseconds) {
  const seconds = Math.floor(milliseconds / 1000);
  if (seconds < 120) return counted(seconds, "second");
  if (seconds < 7200) return counted(Math.floor(seconds / 60), "minute");
  return counted(Math.floor(seconds / 3600), "hour");
}

/** @type {(peer: Peer) => string} */
export function hostAndPort({ addresses: [address = ""], port }) {
  if (address === "" || !port) return address;
  return address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`;
}

/** @type {(peer: Peer) => string[]} */
export function streamLines(peer) {
  return peer.streams.map(({ name, url, hasSdp }) => `${name}: ${url ?? (hasSdp ? "described by an SDP" : "no URL")}`);
}

/**
 * The name and the text of each thing that a peer's detail shows below its phase. Some have no text.
 * @type {(peer: Peer) => [string, string | null][]}
 */
export function facts(peer) {
  const services = peer.services.map(({ name, port, transport }) => (port ? `${name} ${port}/${transport}` : name));
  return [
    ["Why", peer.why],
    ["Since", peer.since && timeFormat.format(new Date(peer.since))],
    ["Conflict", peer.conflictMessage],
    ["Device", peer.device],
    ["Address", peer.address],
    ["IP", peer.addresses.join("\n")],
    ["Services", services.join("\n")],
    ["Streams", streamLines(peer).join("\n")],
    ["Roles", peer.roles.join(", ")],
    ["Protocol", peer.protocol],
    ["Site", peer.site],
    ["Network", peer.network],
    ["Via sites", peer.via.join(", ")],
    ["Observer", peer.observer],
    ["Pod", peer.pod],
    ["Restarts", peer.restarts ? String(peer.restarts) : null],
    ["PeerNode", peer.key],
    ...Object.entries(peer.attributes),
  ];
}

const timeFormat = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
