// What the operator sends, which `rows.rs` and `feed.rs` make. This file is for the type checker, and is not served.

/**
 * @typedef {object} Peer
 * @property {string} key The PeerNode's name.
 * @property {string} name
 * @property {string} phase
 * @property {string | null} why
 * @property {string | null} since
 * @property {string} site
 * @property {string} network
 * @property {number[]} via The ids of the sites that it was heard through.
 * @property {string} protocol
 * @property {string} address The site's id, and the name.
 * @property {string[]} addresses
 * @property {number | null} port
 * @property {{name: string, port: number, transport: string}[]} services
 * @property {{name: string, url: string | null, hasSdp: boolean}[]} streams
 * @property {string[]} roles
 * @property {string | null} dnsName
 * @property {boolean} conflict
 * @property {string | null} conflictMessage
 * @property {string | null} device
 * @property {string | null} observer
 * @property {string | null} pod
 * @property {number} restarts
 * @property {Record<string, string>} attributes
 */

/**
 * @typedef {object} Device
 * @property {string} key The Device's name.
 * @property {boolean} isReady
 * @property {string | null} why
 * @property {string | null} address
 * @property {string | null} dnsName
 * @property {string[]} peers The names of its PeerNodes.
 * @property {string[]} conflicts
 */

/**
 * @typedef {object} Workload
 * @property {string} key The PeerWorkload's namespace and name.
 * @property {boolean} isReady
 * @property {string} reason
 * @property {string} message
 * @property {number} peers
 * @property {number} deployments
 * @property {number} readyDeployments
 */

/** @typedef {{name: string, id: number | null}} Site */
/** @typedef {{name: string, from: string, to: string, up: boolean, isKnown: boolean, message: string | null}} Link */
/** @typedef {{time: string, key: string, name: string, what: string}} Transition */

/**
 * @typedef {["sites", Site[]]
 *   | ["links", Link[]]
 *   | ["workloads", Workload[]]
 *   | ["devices", {rows: Device[], gone: string[]}]
 *   | ["peers", {reset: boolean, complete: boolean, rows: Peer[], gone: string[], recent: Transition[] | null}]
 *   | ["heartbeat", {age: number | null}]} FeedEvent
 */

/**
 * @typedef {object} Contents All that the page shows of the cluster.
 * @property {boolean} isLoaded
 * @property {Map<string, Peer>} peers By key, in the order of their names.
 * @property {Device[]} devices Those that are down come first.
 * @property {Site[]} sites
 * @property {Link[]} links
 * @property {Workload[]} workloads
 * @property {Transition[]} recent
 */

/**
 * @typedef {object} Filters What the user has narrowed the tables to. An empty string leaves out nothing.
 * @property {string} query
 * @property {string} phase
 * @property {string} site
 */

/** @typedef {"good" | "doubt" | "bad"} Tone */

export {};
