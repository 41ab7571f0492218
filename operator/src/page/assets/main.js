// Keeps the page's copy of the peers current, and has the parts drawn.

import { setUpDetail, showDetail } from "./detail.js";
import { byId, counted, element, linkTo, refill, state } from "./dom.js";
import { drawMap } from "./map.js";
import { drawTable, setUpTable } from "./table.js";

const RECONNECT_MS = 2000;
const NOTICE_TONES = { arrived: "good", left: "doubt", lost: "bad", deleted: "bad" };
const order = new Intl.Collator("en", { numeric: true, sensitivity: "base" });

const model = { peers: [], sites: [], links: [], recent: [], site: null, isLoaded: false };
let byKey = new Map();
let needsSort = false;

function draw() {
  const ready = model.peers.filter((peer) => !["Offline", "Pending"].includes(peer.phase)).length;
  byId("totals").textContent = model.isLoaded ? `${counted(model.peers.length, "peer")}, ${ready.toLocaleString("en")} Ready` : "";
  drawMap(model, (site) => {
    model.site = model.site === site ? null : site;
    draw();
  });
  drawTable(model);
  drawRecent();
}

function drawRecent() {
  const lines = model.recent.map(({ time, key, name, what }) => {
    const clock = element("time", { datetime: time }, new Date(time).toLocaleTimeString([], { hour12: false }));
    return element("li", {}, clock, linkTo(key, name), state(NOTICE_TONES[what], what));
  });
  const nothing = element("li", { class: "muted" }, "None since the operator started.");
  refill(byId("recent"), lines.length > 0 ? lines : [nothing]);
}

// What is shown stays as it is until the new list is complete, so a reconnection does not blank the page.
function takePeers({ reset, complete, rows, gone, recent }) {
  if (reset) byKey = new Map();
  needsSort ||= reset || gone.length > 0;
  for (const key of gone) byKey.delete(key);
  for (const row of rows) {
    const words = [row.name, row.dnsName, row.site, row.network, row.protocol, ...row.addresses, ...row.roles];
    const old = byKey.get(row.key);
    needsSort ||= old?.name !== row.name;
    byKey.set(row.key, Object.assign(old ?? {}, row, { text: words.join("\n").toLowerCase() }));
  }
  if (rows.some((row) => `#${row.key}` === location.hash) || gone.includes(location.hash.slice(1))) showDetail();
  if (!complete) return;
  if (needsSort) {
    // Those that are in order already go first, which makes the sort of a long list quick.
    const kept = model.peers.filter((peer) => byKey.get(peer.key) === peer);
    model.peers = [...new Set([...kept, ...byKey.values()])].sort((a, b) => order.compare(a.name, b.name));
  }
  Object.assign(model, { recent, isLoaded: true });
  needsSort = false;
  setConnection("good", "Live");
  draw();
}

function setConnection(tone, text) {
  if (byId("connection").textContent !== text) byId("connection").replaceChildren(state(tone, text));
  document.body.classList.toggle("stale", tone !== "good" && model.isLoaded);
}

function connect() {
  const events = new EventSource("events");
  events.onopen = () => setConnection("doubt", "Waiting for the operator to read the cluster");
  events.addEventListener("peers", (event) => takePeers(JSON.parse(event.data)));
  for (const list of ["sites", "links"]) {
    events.addEventListener(list, (event) => {
      model[list] = JSON.parse(event.data);
      draw();
    });
  }
  // The browser's own retry gives up on any answer but 200.
  events.onerror = () => {
    events.close();
    setConnection("bad", "Disconnected. Is the port-forward still running?");
    setTimeout(connect, RECONNECT_MS);
  };
}

setUpTable(model);
setUpDetail();
connect();
