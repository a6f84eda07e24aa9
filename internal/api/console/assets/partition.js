// One partition: its view, and its owner's verdicts on it.

import { bar, card, figures, fill, grid, h, link, node, quiet, row, spacer, span } from "./dom.js";
import { count, rate, size, tableID, words } from "./format.js";
import { taskList } from "./tasks.js";

export function partitionPage({ parameters, ask, limited }) {
  const { table = "", start = "" } = parameters;
  const [neighbours, body] = [row(), h("div", { class: "stack" })];
  const refresh = async () => {
    const p = await ask("explain", { table, start });
    const rows = { table, start: p.start, end: p.end };
    const timeline = !limited && (await ask("tasks", rows));
    fill(neighbours,
      p.previous !== undefined && link("partition", { table, start: p.previous }, "← Previous"),
      p.end !== "" && link("partition", { table, start: p.end }, "Next →"),
      link("rows", rows, "Browse rows"));
    fill(body,
      h("div", { class: "scroll" }, span(p, 80)),
      figures([["Owner", node(p.node)], ["Stored", size(p.bytes)], ["Layers", count(p.depth)], ["Rows read/s", rate(p.reads)], ["Rows written/s", rate(p.writes)]]),
      card("What the planner makes of it", quiet("The same as ", h("code", {}, "spillway explain")), verdictList(p.verdicts ?? [])),
      card("View", quiet("Newest first. Counts are estimates where a segment is shared."), layerList(p.layers)),
      timeline && card("Tasks on these rows", false, taskList(timeline.tasks.slice(-20).reverse(), { named: false })));
  };
  const heading = h("h1", {}, link("table", { table }, tableID(table)), quiet(" / "), "partition");
  return { title: `Partition of ${tableID(table)}`, parts: [row(heading, spacer(), neighbours), body], refresh };
}

const verdictList = (verdicts) => grid([
  ["Task", ({ action }) => h("strong", {}, words(action)), "tight"],
  ["Due", ({ due }) => (due ? h("strong", { class: "warn" }, "yes") : quiet("no"))],
  ["Why", ({ reason }) => reason, "wide"],
], verdicts, "The owner has no verdicts yet.");

function layerList(layers) {
  const largest = Math.max(1, ...layers.map((layer) => layer.bytes));
  const segments = ({ segments: ids }) => h("span", { class: "key" }, ids.slice(0, 6).join(", "), ids.length > 6 && ` and ${ids.length - 6} more`);
  return grid([
    ["Layer", (layer) => count(layers.indexOf(layer) + 1)],
    ["Stored", (layer) => size(layer.bytes), "number"],
    ["", (layer) => bar(layer.bytes / largest, undefined, "long")],
    ["Rows", (layer) => count(layer.rows), "number"],
    ["Tombstones", (layer) => count(layer.tombstones), "number"],
    ["Segments", segments],
  ], layers, "Nothing is in segments yet. Any rows are still in the journal.");
}
