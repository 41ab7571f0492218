// Whether the contents are live, and the notice that says so when they are not.

import { byId, patch, setText, state } from "./dom.js";
import { duration } from "./text.js";

/** The operator confirms its contents every two seconds. Past this age, they do not count as live. */
const MAX_AGE_MS = 7000;
/** An operator that has sent nothing for this long is what is wrong, and not the API server behind it. */
const SILENCE_MS = 3000;

const UNREACHABLE = "The page cannot reach the operator. Is the port-forward still running?";
const UNCONFIRMED = "The operator cannot follow the API server, or no replica is leading.";

// The times are by the wall clock, because a monotonic one can stand still while a laptop sleeps.
const openedAt = Date.now();
let heardAt = 0;
/** @type {number | null} */
let confirmedAt = null;
let isLost = false;

export function noteEvent() {
  heardAt = Date.now();
  isLost = false;
}

/** @type {(age: number | null) => void} */
export function noteHeartbeat(age) {
  if (age !== null) confirmedAt = Date.now() - age;
}

export function noteLoss() {
  isLost = true;
}

/**
 * Why the contents are not live, or nothing if they are or the page has only just opened.
 * @type {() => string}
 */
export function causeOfStaleness() {
  if (isLost) return UNREACHABLE;
  if (Date.now() - (confirmedAt ?? openedAt) < MAX_AGE_MS) return "";
  return Date.now() - heardAt > SILENCE_MS ? UNREACHABLE : UNCONFIRMED;
}

export function drawStatus() {
  const cause = causeOfStaleness();
  const isLive = cause === "" && confirmedAt !== null;
  patch(byId("connection"), [summary(cause, isLive)]);
  byId("notice").hidden = cause === "";
  setText(byId("cause"), cause);
  const age = confirmedAt === null ? "of unknown age" : `${duration(Date.now() - confirmedAt)} old`;
  setText(byId("age"), `What you see is ${age}.`);
  document.body.classList.toggle("stale", !isLive);
  document.title = cause === "" ? "Lanyard" : "Not live · Lanyard";
}

/** @type {(cause: string, isLive: boolean) => HTMLElement} */
function summary(cause, isLive) {
  if (isLive) return state("good", "Live");
  if (cause === "") return state("doubt", "Connecting");
  return state("bad", cause === UNREACHABLE ? "Disconnected" : "Out of date");
}
