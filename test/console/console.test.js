// Drives the console as an operator would. The screenshots that it leaves in bin/screenshots are for
// people to look at: nothing compares them.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, afterEach, before, test } from "node:test";
import { bin, eventually, Federation, launchBrowser, limit, spillway } from "./harness.js";

const named = (id) => `projects/shop/instances/main/tables/${id}`;
const padded = (prefix, n) => prefix + String(n).padStart(5, "0");
const markup = `<img src=x onerror="document.title='run'"><script>document.title='run'</script>`;
const federation = new Federation();
let browser, page, problems;

before(async () => {
  for (const roles of ["", "", ",scan"]) await federation.add("--journal-size=1MiB", "--replace-after=1h", `--roles=data,metadata,balancer${roles}`);
  await eventually(async () => (await federation.query("status")).copies === 3);
  await federation.run("table", "create", named("events"), "f", "--splits", "user01000,user02000,user03000,user04000");
  const rows = Array.from({ length: 5000 }, (_, i) => `${padded("user", i)},${randomBytes(1500).toString("base64")}\n`);
  writeFileSync(join(federation.dir, "rows.csv"), `key,f:q\n${rows.join("")}`);
  await federation.run("import", "events", join(federation.dir, "rows.csv"));
  await federation.run("flush", "events");
  browser = await launchBrowser();
});

after(async () => {
  await browser?.close();
  await federation.close();
});

afterEach(async () => {
  await page.context().close();
  assert.deepEqual(problems, []);
});

// visit opens a page of the console. Any error, breach of policy or request elsewhere fails the test.
async function visit(name, parameters = {}, { origin = `http://${federation.nodes[1].http}`, ...options } = {}) {
  page = await (await browser.newContext({ viewport: { width: 1280, height: 860 }, ...options })).newPage();
  page.setDefaultTimeout(limit);
  problems = [];
  page.on("pageerror", (error) => problems.push(error.stack));
  page.on("console", (message) => message.text().startsWith("Failed to load resource") || problems.push(message.text()));
  page.on("request", (request) => request.url().startsWith(origin) || problems.push(`a request for ${request.url()}`));
  await page.goto(`${origin}/#/${name}?${new URLSearchParams(parameters)}`);
}

const see = (text) => page.getByText(text).first().waitFor();
const shown = () => Object.fromEntries(new URLSearchParams(page.url().split("?")[1]));

async function photograph(name) {
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    await page.screenshot({ path: join(bin, "screenshots", `${name}-${colorScheme}.png`), fullPage: true, caret: "initial" });
  }
}

async function tabTo(selector) {
  await eventually(async () => {
    await page.keyboard.press("Tab");
    return page.locator(`${selector}:focus`).count();
  });
}

// pressToHottest reads a row until the map's hottest band is one with reads, and returns that band's keys.
async function pressToHottest(table, row) {
  await see("a column");
  return eventually(async () => {
    await federation.run("scan", table, "--prefix", row);
    await page.keyboard.press("h");
    const [, start, end, reads] = (await page.locator(".tip").textContent()).match(/^(\S+) → (\S+)[^]*\n(\S+) reads/);
    return reads !== "0" && start <= row && row < end && { start, end };
  });
}

test("the overview shows nodes, copies and tables, in light and dark, wide and narrow", async () => {
  await visit("");
  await see("All is well.");
  for (const { listen } of federation.nodes) await see(listen);
  await see("journal of n3");
  await photograph("overview");
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const dark = await background();
  await page.getByRole("button", { name: "Theme" }).click();
  assert.notEqual(await background(), dark);
  await page.setViewportSize({ width: 420, height: 800 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 420);
});

test("the keyboard leads from the overview, by the hot spot, to the planner's reasons", async () => {
  await visit("");
  await see("events");
  await tabTo('a[href*="table?"]');
  await page.waitForResponse(/api\/status/);
  await page.waitForResponse(/api\/status/);
  // The link has kept the focus through a refresh.
  await page.keyboard.press("Enter");
  await tabTo("canvas");
  await page.getByRole("button", { name: "Reads" }).press("Enter");
  await tabTo("canvas");
  assert.deepEqual(await pressToHottest("events", "user0250"), { start: "user02000", end: "user03000" });
  await page.keyboard.press("Enter");
  await see("What the planner makes of it");
  assert.equal(shown().start, "user02000");
  // The rates in a reason decay between the two looks.
  const wording = (text) => text.replace(/[\d.]+/g, "N");
  await eventually(async () => {
    const [{ verdicts, layers }] = await federation.query("explain", "events", "user02500");
    const text = await page.locator("main").innerText();
    return verdicts.every(({ reason }) => wording(text).includes(wording(reason))) && text.includes(layers[0].segments.join(", "));
  });
  await photograph("partition");
});

test("a split, a move and a join show on the map and the timeline, with their reasons", async () => {
  await federation.run("balancer", "pause");
  await visit("table", { table: named("events"), show: "owners" });
  await federation.run("split", "events", "user00500");
  await see("1–6 of 6");
  const target = (await federation.query("partitions", "events"))[0].node === "n1" ? "n2" : "n1";
  await federation.run("move", "events", "user00000", target);
  await page.locator("canvas").focus();
  await eventually(async () => {
    await page.keyboard.press("Home");
    return (await page.locator(".tip").textContent()).includes(`on ${target}`);
  });
  await federation.run("join", "events", "user03000");
  await federation.run("balancer", "resume");
  await see("1–5 of 5");
  await photograph("owners");

  await page.getByRole("link", { name: "Tasks", exact: true }).click();
  await see("the sealed journal");
  await photograph("tasks");
  await page.getByRole("button", { name: "Moves" }).click();
  const move = (await federation.query("tasks", "-n", "1000")).find((task) => task.action === "move" && task.end === "user00500");
  const fenced = page.getByRole("row").filter({ hasText: move.reason }).last().getByRole("cell").last();
  assert.match(await fenced.textContent(), /\d m?s$/);
  await page.getByText("the sealed journal", { exact: true }).first().waitFor({ state: "detached" });
});

test("a running scan and the scan servers are listed", async () => {
  // Nothing reads its output, so it stays open.
  const scan = federation.start("scan", "events", "--consistency", "eventual");
  await visit("scans");
  await see("eventual");
  await page.locator("section", { hasText: "Scan servers" }).getByText("n3").waitFor();
  await photograph("scans");
  scan.kill();
  await see("No scan is running.");
});

test("keys and values stay text, wherever they are shown", async () => {
  await federation.run("table", "create", named("odd"), "f");
  await federation.run("put", "odd", markup, `f:<b>=${markup}\\x00\\xff\u202e`);
  await federation.run("split", "odd", markup);
  await visit("rows", { table: named("odd") });
  await see(`${markup}\\x00\\xff\\xe2\\x80\\xae`);
  await photograph("rows");
  await page.getByRole("link", { name: markup }).click();
  await see("Tasks on these rows");
  assert.equal(await page.locator("main img, main script, main b").count(), 0);
  await page.getByRole("link", { name: "odd", exact: true }).click();
  await see("1–2 of 2");
  assert.equal(await page.locator("main img, main script, main b").count(), 0);
  await page.goto(`${page.url().split("?")[0]}?${new URLSearchParams({ table: markup })}`);
  await page.getByRole("alert").getByText("there is no table").waitFor();
  assert.equal(await page.locator("#trouble img, main img").count(), 0);
});

test("the row browser turns pages and takes a prefix", async () => {
  await visit("rows", { table: named("events") });
  await see("user00049");
  await page.getByRole("button", { name: "Next" }).press("Enter");
  await see("user00099");
  await page.getByRole("button", { name: "Previous" }).press("Enter");
  await see("user00000");
  await page.getByLabel("Prefix").fill("user0123");
  await page.keyboard.press("Enter");
  await see("10 rows");
});

test("among 10,000 partitions, the hot one is three keys away", async () => {
  const splits = Array.from({ length: 9999 }, (_, i) => padded("k", i + 1));
  await federation.run("table", "create", named("wide"), "f", "--splits", splits.join(","));
  await visit("table", { table: named("wide") });
  await see("10,000 partitions");
  assert.ok((await page.locator("main *").count()) < 1000, "the page grows with the table");
  await tabTo("canvas");
  await pressToHottest("wide", "k07777");
  await photograph("wide");
  await page.keyboard.press("Enter");
  await see("50 partitions in view");
  assert.deepEqual(await pressToHottest("wide", "k07777"), { start: "k07777", end: "k07778" });
  await photograph("wide-zoomed");

  const box = await page.locator("canvas").boundingBox();
  await page.mouse.move(box.x + box.width / 2, box.y + box.height * 0.2);
  await page.mouse.down();
  await page.mouse.move(box.x + box.width / 2, box.y + box.height * 0.4);
  await page.mouse.up();
  await see(/· 1\d partitions in view/);
  await federation.run("table", "delete", "wide", "--yes");
});

test("a token for one table gets a console of that table", async (t) => {
  const locked = new Federation();
  t.after(() => locked.close());
  const certs = (name) => join(locked.dir, "certs", name);
  await spillway("certs", "--dir", certs(""));
  const token = await spillway("token", "create", "reader", "--tables", "mine", "--tokens", certs("node/tokens"));
  const { http } = await locked.add("--certs", certs("node"), "--tokens", certs("node/tokens"));
  const asAdmin = ["--ca", certs("ca.crt"), "--token-file", certs("admin.token")];
  for (const id of ["mine", "theirs"]) await locked.run("table", "create", id, "f", ...asAdmin);
  // The browser does not know the authority that the test has just made.
  await visit("", {}, { origin: `https://${http}`, ignoreHTTPSErrors: true, httpCredentials: { username: "any", password: token.trim() } });
  await see("mine");
  assert.deepEqual(await page.locator("nav a").allTextContents(), ["Tables", "Rows"]);
  assert.equal(await page.getByText("theirs").count(), 0);
  await page.getByRole("link", { name: "mine" }).click();
  await see("1–1 of 1");
});

test("a dead node is put in words, and so is the loss of the console's own", async () => {
  await visit("");
  federation.nodes[2].child.kill("SIGKILL");
  await see("Node n3 has been down for");
  await see("spillway remove n3");
  await photograph("trouble");
  await page.getByRole("link", { name: "events" }).click();
  await see("No answer from n3");
  federation.nodes[1].child.kill("SIGKILL");
  await page.getByRole("alert").getByText("The node does not answer").waitFor();
  await page.getByRole("link", { name: "Overview" }).click();
  await see("The federation's health is unknown.");
});
