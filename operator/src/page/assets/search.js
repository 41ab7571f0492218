// Finds rows by any of their text, whatever its accents and case.

/** @typedef {{name: string, fields: string[], all: string}} Folded */

/** The letters that Unicode does not split into a plain letter and an accent. */
const PLAIN_LETTERS = new Map(Object.entries({ ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ı: "i", ς: "σ" }));

/**
 * A row is never changed, only replaced, so its text is folded once.
 * @type {WeakMap<object, Folded>}
 */
const foldedRows = new WeakMap();

/** @type {(text: string) => string} */
function fold(text) {
  const bare = text.normalize("NFKD").toLowerCase().replace(/\p{M}/gu, "");
  return bare.replace(/\P{ASCII}/gu, (letter) => PLAIN_LETTERS.get(letter) ?? letter);
}

/**
 * The rows that have every word of the query, best match first. `textsOf` gives a row's name, then its other texts.
 * @type {<Row extends object>(rows: Row[], query: string, textsOf: (row: Row) => (string | null)[]) => Row[]}
 */
export function search(rows, query, textsOf) {
  const words = fold(query).split(/\s+/).filter(Boolean);
  if (words.length === 0) return rows;
  const matches = [];
  for (const row of rows) {
    const folded = foldedRows.get(row) ?? foldTexts(textsOf(row));
    foldedRows.set(row, folded);
    if (words.every((word) => folded.all.includes(word))) matches.push({ row, rank: rank(folded, words) });
  }
  return matches.sort((a, b) => a.rank - b.rank).map(({ row }) => row);
}

/** @type {(texts: (string | null)[]) => Folded} */
function foldTexts(texts) {
  const all = fold(texts.join("\n"));
  const fields = all.split("\n");
  return { name: fields[0], fields, all };
}

/**
 * How well a row matches. Lower is better.
 * @type {(row: Folded, words: string[]) => number}
 */
function rank({ name, fields }, words) {
  const phrase = words.join(" ");
  const bestFirst = [
    name === phrase,
    fields.includes(phrase),
    name.startsWith(phrase),
    name.includes(phrase),
    words.every((word) => name.includes(word)),
    true,
  ];
  return bestFirst.indexOf(true);
}
