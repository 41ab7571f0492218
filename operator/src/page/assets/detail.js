// One peer's detail. Which one is in the URL's fragment, so it can be linked to.

import { byId, element, state, toneOf } from "./dom.js";

let shownKey = "";

export function setUpDetail() {
  addEventListener("hashchange", async () => {
    await showDetail();
    if (shownKey !== "") byId("detail-title").focus();
  });
  byId("close").addEventListener("click", close);
  addEventListener("keydown", (event) => {
    if (event.key === "Escape" && shownKey !== "") close();
  });
  byId("copy").addEventListener("click", async () => {
    // The clipboard is there only for a page on localhost, or with TLS. Elsewhere, the name is left selected.
    getSelection().selectAllChildren(byId("dns-name"));
    const copying = navigator.clipboard?.writeText(byId("dns-name").textContent) ?? Promise.reject();
    byId("copy").textContent = await copying.then(() => "Copied", () => "Selected");
  });
  showDetail();
}

function close() {
  const row = byId("rows").querySelector(`[data-key="${CSS.escape(shownKey)}"]`);
  (row ?? byId("search")).focus();
  // Setting location.hash to nothing would scroll to the top.
  history.pushState(null, "", location.pathname);
  dispatchEvent(new HashChangeEvent("hashchange"));
}

export async function showDetail() {
  const key = location.hash.slice(1);
  if (key !== shownKey) byId("copy").textContent = "Copy";
  shownKey = key;
  const response = key === "" ? null : await fetch(`peers/${encodeURIComponent(key)}`).catch(() => null);
  const object = response?.ok ? await response.json() : null;
  if (key !== shownKey) return;

  byId("detail").hidden = key === "";
  byId("detail-title").textContent = object?.spec.name ?? key;
  byId("dns").hidden = !object?.status?.dnsName;
  const labels = (object?.status?.dnsName ?? "").split(/(?=\.)/);
  byId("dns-name").replaceChildren(...labels.flatMap((label) => [label, element("wbr", {})]));
  const known = (object ? fields(object) : [["Phase", "There is no such PeerNode now."]]).filter(([, value]) => value);
  byId("fields").replaceChildren(...known.flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]));
}

function fields({ metadata, spec, status = {} }) {
  const condition = (type) => status.conditions?.find((each) => each.type === type);
  const service = ({ name, port, transport }) => (port === 0 ? name : `${name} ${port}/${transport}`);
  const stream = ({ name, url, sdp }) => `${name}: ${url ?? (sdp === undefined ? "no URL" : "described by an SDP")}`;
  const phase = status.phase ?? "Pending";
  return [
    ["Phase", state(toneOf(phase), phase)],
    ["Why", condition("Ready")?.message],
    ["Since", status.phaseSince && new Date(status.phaseSince).toLocaleString()],
    ["Conflict", condition("NameConflict")?.status === "True" && condition("NameConflict").message],
    ["Address", status.address],
    ["IP", spec.addresses?.join("\n")],
    ["Services", spec.services?.map(service).join("\n")],
    ["Streams", spec.streams?.map(stream).join("\n")],
    ["Roles", spec.roles?.join(", ")],
    ["Protocol", spec.protocol],
    ["Network", spec.network],
    ["Via sites", spec.via?.join(", ")],
    ["Observer", spec.observer?.node ?? spec.observer?.name],
    ["Pod", spec.pod && `${spec.pod.namespace}/${spec.pod.name}`],
    ["Restarts", status.restarts && String(status.restarts)],
    ["PeerNode", metadata.name],
    ...Object.entries(spec.attributes ?? {}),
  ];
}
