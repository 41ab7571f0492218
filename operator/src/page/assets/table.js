// The table of peers. It shows one page at a time, so its cost does not grow with their number.

import { byId, counted, element, linkTo, refill, state, toneOf } from "./dom.js";

const PAGE = 100;
let first = 0;

export function setUpTable(model) {
  const turnTo = (row) => {
    first = row;
    drawTable(model);
  };
  byId("search").addEventListener("input", () => turnTo(0));
  byId("phase").addEventListener("change", () => turnTo(0));
  byId("previous").addEventListener("click", () => turnTo(first - PAGE));
  byId("next").addEventListener("click", () => turnTo(first + PAGE));
  byId("rows").addEventListener("click", (event) => {
    if (!event.target.closest("a")) event.target.closest("tr")?.querySelector("a").click();
  });
  addEventListener("hashchange", () => drawTable(model));
  addEventListener("keydown", moveFocus);
}

// A slash goes to the search box, and the arrows go from there through the rows.
function moveFocus(event) {
  const stops = [byId("search"), ...byId("rows").querySelectorAll("a")];
  const at = stops.indexOf(event.target);
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  const target = event.key === "/" && at !== 0 ? stops[0] : at >= 0 && stops[at + step];
  if (target && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    target.focus();
  }
}

export function drawTable({ peers, site, isLoaded }) {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const phase = byId("phase").value;
  const isWanted = (peer) =>
    (site === null || peer.site === site) &&
    (phase === "" || peer.phase === phase) &&
    words.every((word) => peer.text.includes(word));
  const matches = peers.filter(isWanted);
  first = Math.max(0, Math.min(first, Math.floor((matches.length - 1) / PAGE) * PAGE));
  const shown = matches.slice(first, first + PAGE);
  refill(byId("rows"), shown.map(row));

  const range = matches.length > PAGE ? `${first + 1}–${first + shown.length} of ` : "";
  const count = matches.length > 0 ? range + counted(matches.length, "peer") : "No peer matches";
  const summary = peers.length > 0 ? `${count}${site === null ? "" : ` at ${site}`}` : "";
  if (byId("range").textContent !== summary) byId("range").textContent = summary;
  byId("empty").hidden = !isLoaded || peers.length > 0;
  for (const [id, isAtEnd] of [["previous", first === 0], ["next", first + PAGE >= matches.length]]) {
    byId(id).hidden = matches.length <= PAGE;
    byId(id).setAttribute("aria-disabled", isAtEnd);
  }
}

function row(peer) {
  const [address = ""] = peer.addresses;
  const host = address.includes(":") ? `[${address}]` : address;
  const conflict = element("span", { class: "doubt" }, peer.conflict ? " · name conflict" : "");
  const cells = [
    [linkTo(peer.key, peer.name)],
    [state(toneOf(peer.phase), peer.phase), conflict],
    [peer.site],
    [address && peer.port ? `${host}:${peer.port}` : address],
    [peer.roles.join(", ")],
    [peer.protocol],
  ];
  const attributes = { "aria-current": `#${peer.key}` === location.hash };
  return element("tr", attributes, ...cells.map((children) => element("td", {}, ...children)));
}
