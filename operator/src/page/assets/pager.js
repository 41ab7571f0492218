// Shows a table one page at a time, so that its cost does not grow with the number of rows.

import { byId, setText } from "./dom.js";
import { counted } from "./text.js";

const PAGE = 100;

export class Pager {
  #first = 0;

  /**
   * @param {string} prefix What the ids of its `range`, `previous` and `next` elements start with.
   * @param {string} noun What a row is.
   * @param {() => void} redraw
   */
  constructor(prefix, noun, redraw) {
    this.noun = noun;
    this.range = byId(`${prefix}range`);
    this.previous = byId(`${prefix}previous`);
    this.next = byId(`${prefix}next`);
    /** @type {(step: number) => void} */
    const turn = (step) => {
      this.#first += step;
      redraw();
    };
    this.previous.addEventListener("click", () => turn(-PAGE));
    this.next.addEventListener("click", () => turn(PAGE));
  }

  rewind() {
    this.#first = 0;
  }

  /**
   * Draws the range and the buttons, and returns the rows of the current page.
   * @template Row
   * @param {Row[]} rows
   * @returns {Row[]}
   */
  cut(rows) {
    const lastPage = Math.floor((rows.length - 1) / PAGE) * PAGE;
    this.#first = Math.max(0, Math.min(this.#first, lastPage));
    const shown = rows.slice(this.#first, this.#first + PAGE);
    const hasPages = rows.length > PAGE;
    const range = hasPages ? `${this.#first + 1}–${this.#first + shown.length} of ` : "";
    setText(this.range, rows.length > 0 ? range + counted(rows.length, this.noun) : `No ${this.noun} matches`);
    this.previous.hidden = !hasPages;
    this.next.hidden = !hasPages;
    this.previous.ariaDisabled = String(this.#first === 0);
    this.next.ariaDisabled = String(this.#first >= lastPage);
    return shown;
  }
}
