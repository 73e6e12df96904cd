// Real nodes for the tests, each in a data directory of its own.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after } from "node:test";

/** Text that would do harm if anything took it for markup. */
export const MARKUP = `<img src=x onerror=alert(1)>"}\\`;

const folder = mkdtempSync(join(tmpdir(), "animesh-"));
const running = new Set();
after(async () => {
  await Promise.all([...running].map((stop) => stop()));
  rmSync(folder, { recursive: true });
});

export const path = (name) => join(folder, name);

/** Runs a command on the data directory `name`, and gives its last line of JSON. */
export function command(name, ...words) {
  const output = execFileSync(process.env.BINARY, ["--json", "--data-dir", path(name), ...words], { stdio: "pipe" });
  return JSON.parse(output.toString().trim().split("\n").at(-1));
}

/** Starts a command that goes on, on the data directory `name`, and waits for its first line. */
export async function serve(name, words) {
  const child = spawn(process.env.BINARY, [...words, "--json", "--data-dir", path(name)]);
  const ended = once(child, "close");
  let log = "";
  child.stderr.on("data", (text) => {
    log += text;
  });
  const stop = () => running.delete(stop) && child.kill() && ended;
  running.add(stop);
  const failed = ended.then(() => Promise.reject(new Error(`the node has ended: ${log}`)));
  const [line] = await Promise.race([once(createInterface(child.stdout), "line"), failed]);
  return { info: JSON.parse(line), stop, log: () => log };
}

/** Starts `run` or `devnet`, and waits until it listens. */
export async function start(name, words, rpc = "127.0.0.1:0") {
  const node = await serve(name, [...words, "--listen", "127.0.0.1:0", "--rpc-listen", rpc]);
  const token = readFileSync(join(path(name), "rpc.token"), "utf8").trim();
  return { ...node, token, url: node.info.rpc.replace(/rpc$/, "") };
}

/** Starts an HTTP server that answers every request with `body`, as JSON, while the test `t` lasts. Gives its URL. */
export async function website(t, body) {
  const server = createServer((_, response) => response.end(JSON.stringify(body))).listen(0, "127.0.0.1");
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

/** The whole answer to one call. */
export async function call(node, method, ...params) {
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
  return (await fetch(node.info.rpc, { method: "POST", body })).json();
}

/** Asks `probe` until it gives something. */
export async function until(what, probe) {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await new Promise((go) => setTimeout(go, 100))) {
    const found = await probe();
    if (found) return found;
  }
  throw new Error(`waited in vain until ${what}`);
}
