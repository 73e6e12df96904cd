// The metrics, the files in deploy/monitoring and the JSON log, each before its usual judge.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { before, test } from "node:test";
import { call, command, MARKUP, path, start, until } from "./harness.js";

const monitoring = `${process.env.ROOT}/deploy/monitoring`;
const promtool = (words, input) => execFileSync("promtool", words, { cwd: monitoring, input }).toString();
const scrape = async (node) => (await fetch(`${node.url}metrics`)).text();
const value = (metrics, series) =>
  Number(
    metrics
      .split("\n")
      .find((line) => line.startsWith(`${series} `))
      ?.split(" ")
      .at(-1),
  );

const OF_TXS = [
  "topic_received_bytes_total",
  "topic_sent_bytes_total",
  "gossip_copies_total",
  "gossip_credits_held",
].map((name) => `${name}{topic="txs"}`);

let devnet;
let metrics;

before(async () => {
  devnet = await start("devnet", [
    "devnet",
    "--nodes",
    "3",
    "--traffic",
    "5",
    "--log",
    "debug",
    "--log-format",
    "json",
  ]);
  command("devnet", "tx", "send", "--from", "dev0", "--to", "dev1", "--value", "1", "--wait", "--node", "1");
  await call(devnet, "chain.getHead");
  await call(devnet, MARKUP);
  await until("node 0 has a block, has exchanged transactions and knows its peers' clocks", async () => {
    metrics = await scrape(devnet);
    return (
      ["chain_height", ...OF_TXS].every((name) => value(metrics, `animesh_${name}`) > 0) &&
      metrics.includes("animesh_clock_offset_seconds")
    );
  });
});

test("the metrics pass promtool and count what happened", () => {
  promtool(["check", "metrics"], metrics);
  assert.ok(
    value(metrics, 'animesh_topic_received_bytes_total{topic="txs"}') <
      value(metrics, "animesh_network_received_bytes_total"),
  );
  assert.ok(value(metrics, 'animesh_rpc_calls_total{method="chain.getHead",outcome="ok"}') >= 1);
  assert.ok(value(metrics, "animesh_chain_import_duration_seconds_count") >= 1);
  assert.ok(!metrics.includes("<img"));
});

test("a network's name stays one label's value", async () => {
  command("odd", "network", "new", "odd", "--output", path("odd.toml"));
  const file = readFileSync(path("odd.toml"), "utf8").replace(/^name = .*/m, `name = '${MARKUP}'`);
  writeFileSync(path("odd.toml"), file);
  const text = await scrape(await start("odd", ["run", "--network", path("odd.toml"), "--mdns=false"]));
  promtool(["check", "metrics"], text);
  assert.ok(text.includes(`network=${JSON.stringify(MARKUP)}`));
});

test("each alert fires for a sick node and not for a healthy one", () => {
  promtool(["check", "config", "prometheus.yml"]);
  promtool(["test", "rules", "alerts.test.yml"]);
  const tests = readFileSync(`${monitoring}/alerts.test.yml`, "utf8");
  for (const [, alert] of readFileSync(`${monitoring}/alerts.yml`, "utf8").matchAll(/alert: (\w+)/g)) {
    assert.ok(tests.includes(`"${alert}"`), `${alert} has no test`);
  }
});

test("Grafana's queries parse, and they, the alerts and the manual name only metrics that exist", () => {
  const grafana = readFileSync(`${monitoring}/grafana.json`, "utf8");
  const queries = JSON.parse(grafana).panels.flatMap((panel) => panel.targets.map((target) => target.expr));
  const rules = queries.map((query, n) => ({
    record: `panel:q${n}`,
    expr: query.replaceAll("$__rate_interval", "1m"),
  }));
  writeFileSync(path("panels.json"), JSON.stringify({ groups: [{ name: "panels", rules }] }));
  promtool(["check", "rules", path("panels.json")]);

  const manual = readFileSync(`${process.env.ROOT}/docs/monitoring.md`, "utf8").split("\n## Logs")[0];
  const texts = grafana + manual + readFileSync(`${monitoring}/alerts.yml`, "utf8");
  for (const [name] of texts.matchAll(/\b(animesh|process)_\w+/g))
    assert.match(metrics, new RegExp(`^(# TYPE )?${name}[ {]`, "m"));
  for (const [, name] of metrics.matchAll(/^# TYPE (\w+)/gm))
    assert.ok(manual.includes(name), `${name} is not in the manual`);
});

test("the JSON log is one object a line", () => {
  const events = devnet.log().split("\n").slice(0, -1).map(JSON.parse);
  assert.ok(
    events.every(({ timestamp, level, target, message }) => Date.parse(timestamp) && level && target && message),
  );
  assert.ok(events.some(({ message, height }) => message === "new head" && Number.isInteger(height)));
});
