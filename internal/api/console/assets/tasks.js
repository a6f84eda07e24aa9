// The timeline of tasks, and the list of them that other pages share.

import { actionColours, surface } from "./colours.js";
import { card, choice, fill, grid, h, link, node, quiet, row, span, step } from "./dom.js";
import { clock, count, duration, elide, size, tableID, timeTicks, words } from "./format.js";

const perPage = 100;
const kinds = { "": "All", build: "Builds", merge: "Merges", split: "Splits", join: "Joins", move: "Moves", aborted: "Aborted" };
// Each kind has a track in a node's lane, so that a long merge hides no build.
const tracks = ["build", "merge", "split", "join", "move"];
const trackHeight = 8;
const laneHeight = tracks.length * trackHeight + 8;

const trackOf = ({ action }) => (action === "drop_range" ? 1 : tracks.findIndex((kind) => action.endsWith(kind)));

// mark has the shape of a task on the timeline, unlike a node's dot.
const mark = (action) => h("span", { class: "dot task", css: { background: actionColours[action] } });

export function taskList(tasks, { named }) {
  const rows = (task) => (task.table
    ? link("partition", { table: task.table, start: task.start }, named && [tableID(task.table), " "], span(task, 16))
    : quiet(task.action === "build" ? "the sealed journal" : "a deleted table"));
  return grid([
    ["Started", (task) => h("time", { datetime: task.started, title: new Date(task.started).toString() }, clock(task.started)), "tight"],
    ["Task", (task) => [mark(task.action), words(task.action), task.state === "running" && h("div", { class: "warn" }, "running")], "tight"],
    ["Node", (task) => [node(task.node), task.target && [" → ", node(task.target)]], "tight"],
    ["Rows", rows, "tight"],
    ["Why", (task) => [task.reason, task.failure && h("div", { class: "bad" }, `Aborted: ${task.failure}`)], "wide"],
    ["Wrote", (task) => (task.bytes > 0 ? size(task.bytes) : quiet("–")), "number"],
    ["Took", (task) => duration(task.seconds), "number"],
    ["Fenced", (task) => (task.fence_seconds > 0 ? duration(task.fence_seconds) : quiet("–")), "number"],
  ], tasks, "There are no such tasks among those that the federation remembers.");
}

export function tasksPage({ parameters, set, ask }) {
  let [timeline, shown] = [undefined, perPage];
  const canvas = h("canvas", { role: "img", "aria-label": "Tasks by node over time. The table below lists the same." });
  const [list, tally] = [h("div"), quiet()];
  const more = step("Show more", () => { shown += perPage; redraw(); });
  const redraw = () => {
    if (!timeline) return;
    const { action = "" } = parameters;
    const tasks = timeline.tasks.filter((task) => task.action.endsWith(action) || task.state === action).reverse();
    fill(tally, `${count(Math.min(shown, tasks.length))} of ${count(tasks.length)}, newest first`);
    fill(list, taskList(tasks.slice(0, shown), { named: true }));
    more.hidden = shown >= tasks.length;
    more.allow(true);
    paintLanes(canvas, tasks.slice(0, shown), Date.parse(timeline.now));
  };
  const parts = [
    row(h("h1", {}, parameters.table ? `Tasks on ${tableID(parameters.table)}` : "Tasks"), parameters.table && link("tasks", {}, "All tables, and builds")),
    card("Timeline", h("span", { class: "row legend" }, tracks.map((kind) => h("span", {}, mark(kind), kind))), canvas),
    card("What was done, and why", [tally, choice("Kind of task", kinds, (parameters.action ?? "").replace(/.*_/, ""), (action) => set({ action }))], list, row(more)),
  ];
  const refresh = async () => {
    timeline = await ask("tasks", { table: parameters.table });
    redraw();
  };
  return { title: "Tasks", parts, refresh, redraw };
}

function paintLanes(canvas, tasks, now) {
  const nodes = [...new Set(tasks.flatMap((task) => [task.node, task.target ?? task.node]))].sort();
  canvas.style.height = `${nodes.length * laneHeight + 22}px`;
  const { pen, width, height, ink, quiet: faint, line } = surface(canvas);
  const left = 16 + Math.max(0, ...nodes.map((name) => pen.measureText(elide(name, 20)).width));
  const began = Math.min(now - 30000, ...tasks.map((task) => Date.parse(task.started) - 1000));
  const x = (time) => left + ((time - began) * (width - left - 4)) / (now - began);
  const y = (name, task) => nodes.indexOf(name) * laneHeight + 5 + trackOf(task) * trackHeight;

  for (const time of timeTicks(began, now, width / 110)) {
    pen.fillStyle = line;
    pen.fillRect(Math.round(x(time)), 0, 1, height - 18);
    [pen.fillStyle, pen.textAlign] = [faint, "center"];
    if (x(time) < width - 30) pen.fillText(clock(time), x(time), height - 8);
  }
  nodes.forEach((name, lane) => {
    pen.fillStyle = line;
    pen.fillRect(0, (lane + 1) * laneHeight, width, 1);
    [pen.fillStyle, pen.textAlign] = [ink, "left"];
    pen.fillText(elide(name, 20), 0, (lane + 0.5) * laneHeight);
  });
  for (const task of tasks) {
    const from = x(Date.parse(task.started));
    const long = Math.max(4, x(Date.parse(task.started) + 1000 * task.seconds) - from);
    pen.fillStyle = pen.strokeStyle = actionColours[task.action];
    pen[task.state === "aborted" ? "strokeRect" : "fillRect"](from, y(task.node, task), long, trackHeight - 1);
    if (!task.target || task.state !== "committed") continue;
    // A move trails a thread to the lane of its target.
    const [source, target] = [task.node, task.target].map((name) => y(name, task) + trackHeight / 2);
    pen.fillRect(from + long - 1, source, 1, target - source);
    pen.beginPath();
    pen.arc(from + long - 0.5, target, 2.5, 0, 2 * Math.PI);
    pen.fill();
  }
}
