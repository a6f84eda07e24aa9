// Real nodes on loopback ports, and a headless Chromium that can reach nothing else.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { chromium } from "playwright-core";

// limit is how long a test waits for anything. It is generous, because machines get busy.
export const limit = 120_000;
export const bin = fileURLToPath(new URL("../../bin", import.meta.url));

const binary = join(bin, "spillway");
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("SPILLWAY_")));

export async function spillway(...args) {
  return (await promisify(execFile)(binary, args, { env, timeout: limit, maxBuffer: 64 << 20 })).stdout;
}

export class Federation {
  dir = mkdtempSync(join(tmpdir(), "spillway-console-"));
  nodes = [];
  #children = [];

  async add(...flags) {
    const name = `n${this.nodes.length + 1}`;
    const entry = this.nodes.length === 0 ? ["--segments", join(this.dir, "segments")] : ["--join", this.nodes[0].peer];
    const ports = ["--listen", "--peer", "--http"].flatMap((flag) => [flag, "127.0.0.1:0"]);
    const child = this.#spawn(["serve", "--name", name, "--data", join(this.dir, name), ...ports, ...entry, ...flags]);
    const log = [];
    createInterface(child.stderr).on("line", (line) => log.push(line));
    const ready = await eventually(() => log.find((line) => line.includes("msg=ready")), () => `${name} is not ready:\n${log.join("\n")}`);
    const [listen, peer, http] = ["listen", "peer", "http"].map((port) => ready.match(` ${port}=(\\S+)`)[1]);
    this.nodes.push({ name, listen, peer, http, child, log });
    return this.nodes.at(-1);
  }

  run = (...args) => spillway(...args, "--addr", this.nodes[0].listen);
  query = async (...args) => JSON.parse(await this.run(...args, "--json"));
  // start runs a command in the background, with pipes.
  start = (...args) => this.#spawn([...args, "--addr", this.nodes[0].listen]);

  #spawn(args) {
    this.#children.push(spawn(binary, args, { env }));
    return this.#children.at(-1);
  }

  async close() {
    const running = this.#children.filter((child) => child.exitCode === null && child.signalCode === null);
    await Promise.all(running.map((child) => child.kill("SIGKILL") && once(child, "exit")));
    this.#children.forEach((child) => child.stdout.destroy());
    rmSync(this.dir, { recursive: true });
  }
}

// eventually returns the first answer of condition that is not false or empty.
export async function eventually(condition, describe = () => `${condition} never held`) {
  for (const deadline = Date.now() + limit; Date.now() < deadline; await sleep(200)) {
    const answer = await condition();
    if (answer) return answer;
  }
  throw new Error(describe());
}

export function launchBrowser() {
  const candidates = process.env.PATH.split(delimiter).flatMap((dir) => ["chromium", "chromium-browser", "google-chrome"].map((name) => join(dir, name)));
  const executablePath = process.env.CHROMIUM ?? candidates.find(existsSync);
  if (!executablePath) throw new Error("install Chromium, or name its executable in CHROMIUM");
  return chromium.launch({
    executablePath,
    timeout: limit,
    args: [
      "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync",
      "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ],
  });
}
