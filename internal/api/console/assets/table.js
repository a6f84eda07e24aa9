// The list of tables, and one table's heat map, partitions and tasks.

import { bar, card, choice, field, fill, form, go, grid, h, link, node, quiet, row, shares, spacer, span, step } from "./dom.js";
import { count, namespace, plural, size, tableID } from "./format.js";
import { HeatMap } from "./heatmap.js";
import { taskList } from "./tasks.js";

const windows = { 300: "5 min", 3600: "1 hour", 86400: "1 day" };
const measures = { load: "All load", reads: "Reads", writes: "Writes", owners: "Owners" };

export const tableList = (tables) => grid([
  ["Table", ({ name }) => link("table", { table: name }, h("strong", {}, tableID(name)))],
  ["Project / instance", ({ name }) => quiet(namespace(name))],
  ["Families", ({ families }) => families.join(", ")],
  ["Partitions", ({ partitions }) => count(partitions), "number"],
  ["By owner", ({ owners }) => shares(owners)],
  ["Stored", ({ bytes }) => size(bytes), "number"],
  ["Deepest view", ({ depth }) => plural(depth, "layer"), "number"],
], tables, ["There are no tables. ", h("code", {}, "spillway table create TABLE FAMILY"), " makes one."]);

export function tablesPage({ ask }) {
  const list = h("section", { class: "card" });
  return { title: "Tables", parts: [h("h1", {}, "Tables"), list], refresh: async () => fill(list, tableList(await ask("tables"))) };
}

export function tablePage(visit) {
  const { parameters, set, ask, limited } = visit;
  const { table = "", start = "", end = "" } = parameters;
  const zoomed = start !== "" || end !== "";
  const zoom = (rows) => go("table", { ...parameters, offset: "", start: rows.start, end: rows.end });
  const map = new HeatMap({ zoomed, zoom, open: (key) => go("partition", { table, start: key }) });
  const [summary, tasks, partitions] = [quiet(), h("div"), partitionList(visit)];

  const parts = [
    row(h("h1", {}, tableID(table)), summary, spacer(),
      form(({ key }) => go("partition", { table, start: key }), field("Find a key", "key"), h("button", {}, "Explain")),
      link("rows", { table, start, end }, "Browse rows")),
    card(["Heat map", zoomed && [" of ", span({ start, end })]], [
      zoomed && link("table", { ...parameters, offset: "", start: "", end: "" }, "Whole table"),
      choice("What to colour by", measures, parameters.show ?? "load", (show) => { set({ show }); map.colourBy(show); }),
      choice("How far back", windows, parameters.seconds ?? "300", (seconds) => set({ seconds })),
    ], map.element),
    !limited && card("Latest tasks", link("tasks", { table }, "Timeline"), tasks),
    partitions.element,
  ];
  map.colourBy(parameters.show in measures ? parameters.show : "load");

  const refresh = async () => {
    const rows = { table, start, end };
    const [heat, listed, timeline] = await Promise.all([
      ask("heat", { ...rows, seconds: parameters.seconds }),
      ask("partitions", { ...rows, order: parameters.order, offset: parameters.offset }),
      !limited && ask("tasks", rows),
    ]);
    fill(summary, `${namespace(table)} · ${plural(listed.partitions, "partition")}${zoomed ? " in view" : ""} · ${size(listed.bytes)}`);
    map.show(heat);
    partitions.show(listed);
    if (timeline) fill(tasks, taskList(timeline.tasks.slice(-6).reverse(), { named: false }));
  };
  return { title: tableID(table), parts, refresh, redraw: () => map.draw() };
}

function partitionList({ parameters, set }) {
  let shown;
  const turn = (pages) => () => set({ offset: Math.max(0, shown.offset + pages * shown.per_page) });
  const [previous, next, place, list] = [step("Previous", turn(-1)), step("Next", turn(1)), quiet(), h("div")];
  const orders = { key: "By key", bytes: "Largest", depth: "Deepest" };
  const element = card("Partitions", [
    place, previous, next, choice("Order", orders, parameters.order ?? "key", (order) => set({ order, offset: "" })),
  ], list);
  const show = (listed) => {
    const { offset, page, partitions } = (shown = listed);
    const largest = Math.max(1, ...page.map((p) => p.bytes));
    previous.allow(offset > 0);
    next.allow(offset + page.length < partitions);
    fill(place, `${count(offset + 1)}–${count(offset + page.length)} of ${count(partitions)}`);
    fill(list, grid([
      ["Rows", (p) => link("partition", { table: parameters.table, start: p.start }, span(p, 40))],
      ["Owner", (p) => node(p.node)],
      ["Stored", (p) => size(p.bytes), "number"],
      ["", (p) => bar(p.bytes / largest, "var(--quiet)", "long")],
      ["Layers", (p) => count(p.depth), "number"],
    ], page));
  };
  return { element, show };
}
