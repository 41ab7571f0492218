// Keeps a connection to the operator, and makes a new one when it closes or falls silent.

/** @import { FeedEvent } from "./types.js" */
/** @typedef {(onEvent: (event: FeedEvent) => void, onEnd: () => void) => {close: () => void}} Transport */

/** The operator sends something every second. */
const SILENCE_MS = 7000;
const RETRY_MS = 1000;
const EVENT_NAMES = ["sites", "links", "workloads", "devices", "peers", "heartbeat"];

/** @type {(onEvent: (event: FeedEvent) => void, onLost: () => void) => Promise<never>} */
export async function follow(onEvent, onLost) {
  let isServedPlainly = false;
  for (;;) {
    let hasWorked = await listen(openSocket, onEvent);
    // The page's files can be had and its WebSocket cannot, so a proxy is in the way.
    if (!hasWorked && isServedPlainly) hasWorked = await listen(openEventStream, onEvent);
    onLost();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    isServedPlainly = !hasWorked && (await canFetch());
  }
}

/**
 * Passes on the events of one connection until it ends, and then says whether there were any.
 * @type {(open: Transport, onEvent: (event: FeedEvent) => void) => Promise<boolean>}
 */
function listen(open, onEvent) {
  return new Promise((resolve) => {
    let hasWorked = false;
    let watchdog = setTimeout(end, SILENCE_MS);
    const connection = open((event) => {
      hasWorked = true;
      clearTimeout(watchdog);
      watchdog = setTimeout(end, SILENCE_MS);
      onEvent(event);
    }, end);

    function end() {
      clearTimeout(watchdog);
      connection.close();
      resolve(hasWorked);
    }
  });
}

/** @type {Transport} */
function openSocket(onEvent, onEnd) {
  const url = new URL("socket", location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const socket = new WebSocket(url);
  socket.onmessage = (message) => onEvent(JSON.parse(message.data));
  socket.onclose = onEnd;
  return socket;
}

/** @type {Transport} */
function openEventStream(onEvent, onEnd) {
  const stream = new EventSource("events");
  for (const name of EVENT_NAMES) {
    stream.addEventListener(name, (message) => onEvent(/** @type {FeedEvent} */ ([name, JSON.parse(message.data)])));
  }
  stream.onerror = onEnd;
  return stream;
}

/** @type {() => Promise<boolean>} */
async function canFetch() {
  try {
    const response = await fetch("icon.svg", { signal: AbortSignal.timeout(RETRY_MS) });
    return response.ok;
  } catch {
    return false;
  }
}
