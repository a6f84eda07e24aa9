// The row browser. It only reads, and only when asked.

import { field, fill, form, grid, h, link, quiet, row, spacer, step } from "./dom.js";
import { namespace, plural, size, tableID } from "./format.js";

export function rowsPage({ parameters, set, ask }) {
  // earlier has the starts of the pages before this one.
  let [earlier, following] = [[], undefined];
  const tables = h("select", { name: "table" });
  const [list, tally] = [h("div", { class: "rows" }), quiet()];
  const turn = (start) => {
    search.elements.start.value = start;
    set({ start });
  };
  const previous = step("Previous", () => turn(earlier.pop() ?? ""));
  const next = step("Next", () => {
    earlier.push(parameters.start ?? "");
    next.allow(false);
    turn(following);
  });
  const search = form((fields) => { earlier = []; set({ versions: "", ...fields }); },
    h("label", {}, "Table", tables), field("Prefix", "prefix", parameters.prefix), field("From", "start", parameters.start), field("Up to", "end", parameters.end),
    h("label", {}, h("input", { type: "checkbox", name: "versions", value: "100", checked: Boolean(parameters.versions) }), "Old versions"),
    h("button", {}, "Read"));

  const refresh = async () => {
    fill(list);
    const names = (await ask("tables")).map((table) => table.name);
    fill(tables, names.map((name) => h("option", { value: name }, `${tableID(name)} (${namespace(name)})`)));
    if (names.length === 0) return fill(list, quiet("There are no tables."));
    tables.value = parameters.table ??= names[0];
    const page = await ask("rows", parameters);
    following = page.next;
    previous.allow(earlier.length > 0);
    next.allow(following);
    fill(tally, plural(page.rows.length, "row"));
    fill(list, cellList(parameters.table, page.rows));
  };
  const escapes = quiet("A byte that is not printable is written ", h("code", {}, "\\xNN"), ", and a backslash ", h("code", {}, "\\\\"), ".");
  return { title: "Rows", still: true, refresh, parts: [h("h1", {}, "Rows"), h("section", { class: "card" }, search, row(escapes, spacer(), tally, previous, next), list)] };
}

function timestamp(micros) {
  const time = new Date(Number(BigInt(micros) / 1000n));
  return h("span", { class: "quiet", title: `${micros} µs` }, Number.isNaN(time.valueOf()) ? micros : time.toISOString());
}

function cellList(table, rows) {
  const text = (value) => h("span", { class: "value" }, value);
  const cells = rows.flatMap(({ key, cells: own, more }) => own.map((cell, i) => ({ ...cell, key, first: i === 0, more: more && i === own.length - 1 })));
  return grid([
    ["Row", (cell) => cell.first && link("partition", { table, start: cell.key }, text(cell.key))],
    ["Column", (cell) => text(`${cell.family}:${cell.qualifier}`)],
    ["Value", (cell) => [text(cell.value), cell.cut && quiet(` … ${size(cell.bytes)} in all`), cell.more && h("div", { class: "warn" }, "The row has more cells.")], "wide"],
    ["Timestamp", (cell) => timestamp(cell.timestamp), "tight"],
  ], cells, "There are no such rows.", (cell) => !cell.first && "same");
}
