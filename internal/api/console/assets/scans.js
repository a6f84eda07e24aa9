// Running scans, and the scan servers.

import { card, fill, grid, h, link, node, notice, quiet, span } from "./dom.js";
import { count, duration, size, tableID } from "./format.js";

const mostShown = 200;

export function scansPage({ ask }) {
  const body = h("div", { class: "stack" });
  const refresh = async () => {
    const { scans, servers, silent } = await ask("scans");
    fill(body,
      card(scans.length > mostShown ? `The oldest ${mostShown} of ${count(scans.length)}` : "Running",
        quiet(h("code", {}, "spillway scans --cancel ID"), " stops one"), scanList(scans.slice(0, mostShown))),
      card("Scan servers", false, serverList(servers, scans)),
      silent?.length > 0 && notice("warn", `No answer from ${silent.join(", ")}.`, "Any scans there are not listed."));
  };
  return { title: "Scans", parts: [h("h1", {}, "Scans"), body], refresh };
}

const scanList = (scans) => grid([
  ["Id", (scan) => h("code", {}, scan.id)],
  ["Node", (scan) => node(scan.node)],
  ["Partition", (scan) => link("partition", { table: scan.table, start: scan.start }, tableID(scan.table), " ", span(scan, 16)), "tight"],
  ["Consistency", (scan) => scan.consistency],
  ["State", (scan) => scan.state],
  ["Age", (scan) => duration(scan.seconds), "number"],
  ["Rows seen", (scan) => count(scan.rows_seen), "number"],
  ["Rows sent", (scan) => count(scan.rows_sent), "number"],
  ["Sent", (scan) => size(scan.bytes_sent), "number"],
], scans, "No scan is running.");

const serverList = (servers, scans) => grid([
  ["Node", (server) => node(server.name)],
  ["State", (server) => h("span", { class: server.up ? "good" : "bad" }, server.up ? "up" : "down")],
  ["Group", (server) => server.group || quiet("default")],
  ["Scans", (server) => count(scans.filter((scan) => scan.node === server.name && scan.consistency === "eventual").length), "number"],
  ["Reserved views", (server) => count(server.reservations), "number"],
  ["Their size", (server) => size(server.reserved_bytes), "number"],
], servers, ["There are none. A node with ", h("code", {}, "--roles scan"), " takes eventual scans off the owners."]);
