// The federation at a glance.

import { nodeColour } from "./colours.js";
import { bar, card, figures, fill, grid, h, link, node, notice, quiet } from "./dom.js";
import { count, percent, plural, rate, size, sum, words } from "./format.js";
import { tableList } from "./table.js";

// A status takes less than this even when other nodes hang.
const patienceMillis = 8000;

export function overviewPage({ ask }) {
  const [verdict, body] = [h("div", { class: "stack" }), h("div", { class: "stack" })];
  const doubt = () => fill(verdict, notice("warn", "The federation's health is unknown.", "This node has not answered. Try the console of another."));
  const refresh = async () => {
    const timer = setTimeout(doubt, patienceMillis);
    const status = await ask("status").catch((error) => {
      // A request that a later one has replaced says nothing of the node.
      if ((error.cause ?? error).name !== "AbortError") doubt();
      throw error;
    }).finally(() => clearTimeout(timer));
    fill(verdict, health(status), upgradeNotice(status));
    if (status.unknown) return fill(body, card("Copies", false, groupList(status)));
    const tables = await ask("tables");
    fill(body,
      totals(status),
      card("Nodes", quiet(`Level ${status.level} · ${balancerText(status.balancer)}`), nodeList(status.nodes)),
      card("Tables", quiet("Segments are in ", h("code", {}, status.segment_store)), tableList(tables)),
      h("div", { class: "pair" },
        card("Copies", false, groupList(status)),
        card("Tasks since the founding", link("tasks", {}, "Timeline"), actionList(status.actions))));
  };
  return { title: "Overview", parts: [h("h1", {}, "Federation"), h("div", { class: "stack" }, verdict, body)], refresh };
}

function health({ warnings, nodes, copies }) {
  if (warnings.length > 0) return warnings.map(({ problem, remedy }) => notice("warn", problem, remedy));
  return notice("good", "All is well.", nodes.length === 1
    ? "This is a lone node, so there is one copy of everything. It takes three to survive the loss of one."
    : `Every node is up, and everything has ${copies} live ${copies === 1 ? "copy" : "copies"}.`);
}

const upgradeNotice = ({ level, can_finish_upgrade: ready }) => ready && notice("good", "The upgrade can be finished.",
  `Every node supports a level above ${level}. Run 'spillway upgrade finish' to raise it. After that no node can go back.`);

function totals({ nodes, copies, copies_wanted: wanted }) {
  const up = nodes.filter(({ state }) => state !== "down").length;
  return figures([
    ["Nodes up", `${up} of ${nodes.length}`, up < nodes.length && "bad"],
    ["Copies", `${copies} of ${wanted}`, copies < Math.min(wanted, nodes.length) && "bad"],
    ["Partitions", count(sum(nodes, (n) => n.partitions))],
    ["In segments", size(sum(nodes, (n) => n.bytes))],
    ["Rows read/s", rate(sum(nodes, (n) => n.load?.reads ?? 0))],
    ["Rows written/s", rate(sum(nodes, (n) => n.load?.writes ?? 0))],
  ]);
}

const balancerText = ({ node: name, paused }) => (name ? `The balancer is on ${name}${paused ? ", paused" : ""}` : "No balancer is running");

function nodeList(nodes) {
  const loaded = (show) => (n) => (n.load ? show(n.load, n) : quiet("–"));
  const highest = Math.max(2, ...nodes.map((n) => n.load?.score ?? 0));
  const disk = ({ disk_free: free, disk_total: total, low_disk: low }) =>
    [bar(1 - free / total, low ? "var(--bad)" : "var(--quiet)"), h("span", { class: low && "bad" }, `${size(free)} free`)];
  return grid([
    ["Node", (n) => [h("strong", {}, node(n.name)), h("div", { class: "quiet key" }, n.listen)]],
    ["State", (n) => h("span", { class: { up: "good", down: "bad" }[n.state] ?? "warn" }, n.state)],
    ["Version", (n) => quiet(n.version)],
    ["Roles", (n) => n.roles.join(", ")],
    ["Partitions", (n) => count(n.partitions), "number"],
    ["Stored", (n) => size(n.bytes), "number"],
    ["Reads/s", loaded((load) => rate(load.reads)), "number"],
    ["Writes/s", loaded((load) => rate(load.writes)), "number"],
    ["Load over fair share", loaded((load, n) => [bar(load.score / highest, nodeColour(n.name)), load.score.toFixed(2), " ", quiet(load.utilization)]), "tight"],
    ["CPU", loaded((load) => percent(load.cpu)), "number"],
    ["Disk", loaded(disk), "tight"],
  ], nodes, "This node has not heard from the metadata index yet.");
}

function groupList({ groups, nodes }) {
  const down = new Set(nodes.filter(({ state }) => state === "down").map(({ name }) => name));
  const voter = (name) => [h("span", { class: down.has(name) && "bad" }, node(name), down.has(name) && " (down)"), "\u2003"];
  return grid([
    ["Raft group", (group) => group.name],
    ["Leader", (group) => (group.leader ? node(group.leader) : quiet("none"))],
    ["Voters", (group) => [group.voters.map(voter), group.learners && quiet(`catching up: ${group.learners.join(", ")}`)]],
    ["Live", (group) => `${group.live} of ${group.voters.length}`, "number"],
  ], groups, "There are no groups yet.");
}

const actionList = (actions) => h("div", { class: "row" }, ["build", "merge", "split", "tail_split", "scatter_split", "join", "move"]
  .map((action) => link("tasks", { action }, plural(actions[action], words(action)))));
