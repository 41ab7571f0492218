// The list of arrivals and losses.

import { byId, element, linkTo, patch, state } from "./dom.js";

/** @import { Tone, Transition } from "./types.js" */

/** @type {Record<string, Tone>} */
const TONES = { arrived: "good", left: "doubt", lost: "bad", deleted: "bad" };
const clock = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });

/** @type {(recent: Transition[]) => void} */
export function drawRecent(recent) {
  const lines = recent.map(({ time, key, name, what }) => {
    const when = element("time", { datetime: time }, clock.format(new Date(time)));
    return element("li", { "data-key": `${time} ${key}` }, when, linkTo(key, name), state(TONES[what], what));
  });
  const nothing = element("li", { class: "muted" }, "None since the operator started.");
  patch(byId("recent"), lines.length > 0 ? lines : [nothing]);
}
