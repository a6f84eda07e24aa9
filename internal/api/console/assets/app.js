// Finds the page for the address, and keeps it fresh.
//
// A page is a function from a visit to {title, parts, refresh, redraw, still}. refresh fetches and
// fills in its parts, every two seconds unless the page is still. redraw repaints its canvases.

import { nodeColour } from "./colours.js";
import { address, fill, h, queryString } from "./dom.js";
import { overviewPage } from "./overview.js";
import { partitionPage } from "./partition.js";
import { rowsPage } from "./rows.js";
import { scansPage } from "./scans.js";
import { tablePage, tablesPage } from "./table.js";
import { tasksPage } from "./tasks.js";

const refreshMillis = 2000;
const pages = { "": overviewPage, tables: tablesPage, table: tablePage, partition: partitionPage, tasks: tasksPage, scans: scansPage, rows: rowsPage };
const tabs = [
  { name: "", label: "Overview", federal: true },
  { name: "tables", label: "Tables", also: ["table", "partition"] },
  { name: "tasks", label: "Tasks", federal: true },
  { name: "scans", label: "Scans", federal: true },
  { name: "rows", label: "Rows" },
];
const [main, trouble, pause, theme] = ["main", "#trouble", "#pause", "#theme"].map((selector) => document.querySelector(selector));

let session, page, timer;
// asking is the refresh in flight. A later one, or another page, ends it.
let asking = new AbortController();

async function ask(route, parameters = {}) {
  // The origin leaves out any user and password in the page's address, which fetch would refuse.
  const url = new URL(`api/${route}${queryString(parameters)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: asking.signal }).catch((error) => {
    throw new Error("The node does not answer, so what is shown may be out of date. Any other node's console shows the same.", { cause: error });
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

async function refresh() {
  clearTimeout(timer);
  asking.abort();
  const { signal } = (asking = new AbortController());
  let problem = "";
  try {
    if (!session) await begin();
    await page.refresh();
  } catch (error) {
    problem = error.message;
  }
  if (signal.aborted) return;
  trouble.hidden = !problem;
  fill(trouble, problem);
  if (!page?.still) timer = setTimeout(refreshIfWatched, refreshMillis);
}

function refreshIfWatched() {
  if (!document.hidden && pause.ariaPressed === "false" && !page?.still) refresh();
}

async function begin() {
  session = await ask("session");
  session.nodes.forEach(nodeColour);
  fill(document.querySelector("#where"), `${session.node} · ${session.version}`);
  open();
}

function open() {
  const [, wanted, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)/);
  const offered = tabs.filter((tab) => !(tab.federal && session.limited));
  const holds = (tab, name) => tab.name === name || tab.also?.includes(name);
  const name = offered.some((tab) => holds(tab, wanted)) ? wanted : offered[0].name;
  const parameters = Object.fromEntries(new URLSearchParams(query));
  // set changes a parameter of the open page, so that its address still leads to what it shows.
  const set = (changes) => {
    history.replaceState(null, "", address(name, Object.assign(parameters, changes)));
    refresh();
  };
  page = pages[name]({ parameters, set, ask, limited: session.limited });
  document.title = `${page.title} · Spillway`;
  fill(document.querySelector("nav"), offered.map((tab) => h("a", { href: address(tab.name), "aria-current": holds(tab, name) && "page" }, tab.label)));
  main.replaceChildren(...page.parts.filter(Boolean));
}

function setTheme(name) {
  if (name === "auto") delete document.documentElement.dataset.theme;
  else document.documentElement.dataset.theme = name;
  fill(theme, `Theme: ${name}`);
  page?.redraw?.();
}

theme.addEventListener("click", () => {
  const next = { auto: "light", light: "dark", dark: "auto" }[document.documentElement.dataset.theme ?? "auto"];
  setTheme(next);
  localStorage.setItem("theme", next);
});
pause.addEventListener("click", () => {
  pause.ariaPressed = String(pause.ariaPressed === "false");
  refreshIfWatched();
});
document.querySelector("#skip").addEventListener("click", () => main.focus());
document.addEventListener("visibilitychange", refreshIfWatched);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => page?.redraw?.());
new ResizeObserver(() => page?.redraw?.()).observe(document.querySelector("header"));
addEventListener("hashchange", () => {
  if (session) {
    open();
    (main.querySelector("[data-first]") ?? main).focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  refresh();
});

refresh();
setTheme(["light", "dark"].find((name) => name === localStorage.getItem("theme")) ?? "auto");
