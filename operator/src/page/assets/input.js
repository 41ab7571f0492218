// The keyboard, the pointer and the filters.

import { closeDetail, copyDnsName } from "./detail.js";
import { byId, setText } from "./dom.js";

/** @import { Filters } from "./types.js" */

const searchBox = /** @type {HTMLInputElement} */ (byId("search"));
const phaseMenu = /** @type {HTMLSelectElement} */ (byId("phase"));
let chosenSite = "";

/** @type {() => Filters} */
export const filters = () => ({ query: searchBox.value, phase: phaseMenu.value, site: chosenSite });

/** @type {(onFilter: () => void) => void} */
export function setUpInput(onFilter) {
  // The button that clears the filter is apart from the site's card, which goes when the site does.
  /** @type {(site: string) => void} */
  const chooseSite = (site) => {
    chosenSite = site === chosenSite ? "" : site;
    setText(byId("site-filter"), `At ${chosenSite} ✕`);
    byId("site-filter").hidden = chosenSite === "";
    onFilter();
  };
  searchBox.addEventListener("input", onFilter);
  phaseMenu.addEventListener("change", onFilter);
  byId("site-filter").addEventListener("click", () => chooseSite(""));
  byId("close").addEventListener("click", closeDetail);
  byId("copy").addEventListener("click", copyDnsName);
  addEventListener("keydown", pressKey);
  followClicks(chooseSite);
}

/**
 * A click is for what the pointer went down on, even if a change has moved that away before it came up.
 * @type {(chooseSite: (site: string) => void) => void}
 */
function followClicks(chooseSite) {
  /** @type {EventTarget | null} */
  let pressed = null;
  addEventListener("pointerdown", (event) => (pressed = event.target));
  addEventListener("click", (event) => {
    const isByPointer = event.detail > 0;
    const target = isByPointer ? pressed : event.target;
    // The browser follows a link by itself.
    if (!(target instanceof Element) || (event.target instanceof Element && event.target.closest("a"))) return;
    const site = target.closest("[data-site]")?.getAttribute("data-site");
    const peer = target.closest("[data-peer]")?.getAttribute("data-peer");
    const hasSelectedText = getSelection()?.isCollapsed === false && getSelection()?.containsNode(target, true);
    if (site) chooseSite(site);
    if (peer && !hasSelectedText) location.hash = peer;
  });
}

/**
 * A slash goes to the search box, the arrows go from there through the rows, and Escape closes the detail.
 * @type {(event: KeyboardEvent) => void}
 */
function pressKey(event) {
  if (event.ctrlKey || event.metaKey) return;
  if (event.key === "Escape") closeDetail();
  /** @type {HTMLElement[]} */
  const stops = [searchBox, ...byId("rows").querySelectorAll("a")];
  const position = stops.findIndex((stop) => stop === event.target);
  let destination;
  if (event.key === "/" && position !== 0) destination = searchBox;
  if (event.key === "ArrowDown" && position >= 0) destination = stops[position + 1];
  if (event.key === "ArrowUp" && position >= 0) destination = stops[position - 1];
  if (destination === undefined) return;
  event.preventDefault();
  destination.focus();
}
