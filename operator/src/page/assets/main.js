// Joins the parts: events change the contents, and the contents are drawn.

import { follow } from "./connection.js";
import { drawDetail } from "./detail.js";
import { drawDevices } from "./devices.js";
import { byId, setText } from "./dom.js";
import { filters, setUpInput } from "./input.js";
import { allLinks, drawLinks } from "./links.js";
import { drawSites } from "./map.js";
import { Pager } from "./pager.js";
import { drawProblems } from "./problems.js";
import { drawRecent } from "./recent.js";
import { causeOfStaleness, drawStatus, noteEvent, noteHeartbeat, noteLoss } from "./status.js";
import { contents, take } from "./store.js";
import { drawPeers } from "./table.js";
import { counted } from "./text.js";
import { drawWorkloads } from "./workloads.js";

/** @import { FeedEvent } from "./types.js" */

const TICK_MS = 500;

const peerPager = new Pager("", "peer", draw);
const devicePager = new Pager("device-", "Device", draw);

function draw() {
  if (contents.isLoaded) {
    const links = allLinks(contents);
    drawTotals();
    drawProblems(contents, links);
    drawSites(contents, links, filters().site);
    drawLinks(links);
    drawDevices(contents, filters(), devicePager);
    drawWorkloads(contents, filters());
    drawPeers(contents, filters(), peerPager);
    drawRecent(contents.recent);
  }
  drawWhatAges();
}

function drawWhatAges() {
  drawStatus();
  drawDetail(contents, causeOfStaleness());
}

function drawTotals() {
  const ready = [...contents.peers.values()].filter((peer) => peer.phase !== "Offline" && peer.phase !== "Pending");
  setText(byId("totals"), `${counted(contents.peers.size, "peer")}, ${ready.length.toLocaleString("en")} Ready`);
}

/** @type {(event: FeedEvent) => void} */
function onEvent(event) {
  noteEvent();
  const wasLoaded = contents.isLoaded;
  if (event[0] === "heartbeat") {
    noteHeartbeat(event[1].age);
    drawWhatAges();
  } else if (take(event)) {
    draw();
    // This brings the detail into view, if the page was opened by a link to a peer.
    if (!wasLoaded) byId("detail-title").focus();
  }
}

setUpInput(() => {
  peerPager.rewind();
  devicePager.rewind();
  draw();
});
addEventListener("hashchange", () => {
  draw();
  byId("detail-title").focus();
});
// A hidden tab's timers can be a minute late.
document.addEventListener("visibilitychange", drawWhatAges);
setInterval(drawWhatAges, TICK_MS);
draw();
follow(onEvent, noteLoss);
