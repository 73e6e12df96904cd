// Making elements and wording values. Strings become text nodes and never markup, whoever wrote them.

/** @typedef {Node | string} Content */

/** Controls, and the marks that turn text around. */
const INVISIBLE = /[\p{Cc}\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/** @template {Element} E @param {E} node @param {Record<string, string | number>} attributes @param {Content[]} content */
function fill(node, attributes, content) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...content.map((part) => (typeof part === "string" ? printable(part) : part)));
  return node;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {Content[]} content */
export function html(tag, attributes, ...content) {
  return fill(document.createElement(tag), attributes, content);
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {Content[]} content */
export function svg(tag, attributes, ...content) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, content);
}

/** @param {string} text */
function printable(text) {
  return text.replace(INVISIBLE, (mark) => `\\u{${mark.charCodeAt(0).toString(16)}}`);
}

/** Sets an element's content. What has not changed is left alone, and so keeps its focus and selection.
 * @param {Element} target @param {Content[]} content */
export function put(target, ...content) {
  const fresh = [...html("div", {}, ...content).childNodes];
  const old = [...target.childNodes];
  if (fresh.length !== old.length || fresh.some((node, place) => !node.isEqualNode(old[place]))) {
    target.replaceChildren(...fresh);
  }
}

/** Brings a table up to date. A row stays the same element while its key is there, even as others come above it.
 * @param {string} id
 * @param {string[]} headings One that starts with `>` is over numbers.
 * @param {{key: string, cells: Content[]}[]} rows
 * @param {string} footnote A last row across all columns, unless it is empty. */
export function table(id, headings, rows, footnote) {
  const target = /** @type {HTMLTableElement} */ (document.getElementById(id));
  const aligned = (/** @type {number} */ column) => ({ class: headings[column].startsWith(">") ? "number" : "" });
  const titles = headings.map((title, column) =>
    html("th", { scope: "col", ...aligned(column) }, title.replace(">", "")),
  );
  put(target.createTHead(), ...(rows.length ? [html("tr", {}, ...titles)] : []));
  put(target.createTFoot(), ...(footnote ? [html("tr", {}, html("td", { colspan: headings.length }, footnote))] : []));

  const body = target.tBodies[0] ?? target.createTBody();
  const wanted = new Set(rows.map((row) => row.key));
  for (const row of [...body.rows]) if (!wanted.has(row.dataset.key ?? "")) row.remove();
  const kept = new Map([...body.rows].map((row) => [row.dataset.key, row]));
  rows.forEach(({ key, cells }, place) => {
    const row =
      kept.get(key) ?? html("tr", { "data-key": key }, ...cells.map((_, column) => html("td", aligned(column))));
    kept.delete(key);
    if (body.rows[place] !== row) body.insertBefore(row, body.rows[place] ?? null);
    for (const [column, cell] of cells.entries()) put(row.children[column], cell);
  });
  while (body.rows.length > rows.length) body.deleteRow(-1);
}

/** The first eight digits of a hash or node id, as in the log. @param {string} hash */
export const short = (hash) => hash.slice(2, 10);

/** @param {string} hash */
export const id = (hash) => html("span", { class: "id", title: hash }, short(hash));

/** Text that may be cut off, and is whole in its tooltip. @param {string} text */
export const long = (text) => html("bdi", { title: printable(text) }, text);

/** A link that searches for `query`. @param {string} query */
export const link = (query, text = query) => html("a", { class: "id", href: `#${encodeURIComponent(query)}` }, text);

/** @param {number} value */
export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 });

/** @param {number} value @param {string} noun */
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  return `${number(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} ms */
export function span(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** A quantity of base units in ANM, with no rounding. @param {string} quantity */
export function anm(quantity) {
  const digits = BigInt(quantity).toString().padStart(10, "0");
  const fraction = digits.slice(-9).replace(/0+$/, "");
  return `${BigInt(digits.slice(0, -9)).toLocaleString("en")}${fraction && `.${fraction}`} ANM`;
}
