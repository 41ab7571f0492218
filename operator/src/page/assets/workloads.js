// The table of PeerWorkloads. It is hidden in a cluster that has none.

import { byId, element, patch, state } from "./dom.js";
import { search } from "./search.js";

/** @import { Contents, Filters, Tone, Workload } from "./types.js" */

/** @type {(contents: Contents, filters: Filters) => void} */
export function drawWorkloads({ workloads }, filters) {
  const matches = search(workloads, filters.query, (workload) => [workload.key, workload.reason, workload.message]);
  patch(byId("workload-rows"), matches.map(row));
  byId("workloads").hidden = workloads.length === 0;
}

/** @type {(workload: Workload) => Tone} */
export function toneOfWorkload({ isReady, reason }) {
  if (isReady) return "good";
  return reason === "NoPeers" || reason === "Pending" ? "doubt" : "bad";
}

/** @type {(workload: Workload) => HTMLElement} */
function row(workload) {
  const message = element("small", { class: "muted" }, workload.message);
  return element(
    "tr",
    { "data-key": workload.key },
    element("td", {}, element("b", {}, workload.key)),
    element("td", {}, state(toneOfWorkload(workload), workload.reason), message),
    element("td", { class: "wide" }, String(workload.peers)),
    element("td", { class: "wide" }, `${workload.readyDeployments} of ${workload.deployments} Ready`),
  );
}
