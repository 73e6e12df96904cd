// The OpenRPC document against its meta-schema, and every method's real calls and results against the document.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { before, test } from "node:test";
import Ajv from "ajv";
import { call, command, path, serve, start, until, website } from "./harness.js";

const require = createRequire(import.meta.url);
const ajv = new Ajv({ strict: false, validateFormats: false });
const answered = new Set();
let node;
let document;

before(async () => {
  node = await start("node", ["run", "--network", "regtest"]);
  document = (await call(node, "rpc.discover")).result;
});

async function send(method, params) {
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
  const headers = { authorization: `Bearer ${node.token}` };
  return (await fetch(node.info.rpc, { method: "POST", headers, body })).json();
}

/** Calls a method by named parameters, and holds them and the result to what the document says. */
async function checked(name, params = {}) {
  const method = document.methods.find((method) => method.name === name);
  for (const { name: key, required, schema } of method.params) {
    assert.ok(key in params ? ajv.validate(schema, params[key]) : !required, `${name}: ${key}`);
  }
  const { result, error } = await send(name, params);
  assert.equal(error, undefined, name);
  assert.ok(ajv.validate(method.result.schema, result), `${name}: ${ajv.errorsText()}: ${JSON.stringify(result)}`);
  const mayBeEmpty = method.result.schema.type === "null" || name === "wish.answer";
  if (mayBeEmpty || (result !== null && result.length !== 0)) answered.add(name);
  return result;
}

test("the document follows its meta-schema, and says something of every method", () => {
  // Both schemas are draft 7, under names of their own that would have to be fetched.
  const plain = (schema) => ({
    ...JSON.parse(JSON.stringify(schema).replaceAll(/(json-schema\.tools)\/?/g, "$1/")),
    $schema: undefined,
  });
  ajv.addSchema(plain(require("@json-schema-tools/meta-schema").default));
  const validate = ajv.compile(plain(require("@open-rpc/meta-schema").default));
  assert.ok(validate(document), ajv.errorsText(validate.errors));
  assert.ok(!validate({ ...document, methods: [{ name: "without.params" }] }));
  assert.equal(new Set(document.methods.map((method) => method.name)).size, document.methods.length);
  for (const { name, summary, params, result } of document.methods) {
    assert.ok(summary && !ajv.validate(result.schema, -0.5), name);
    const required = params.map((param) => param.required);
    assert.deepEqual(required, required.toSorted().reverse(), `${name}: optional parameters come last`);
  }
});

test("a required parameter that is left out is named", async () => {
  for (const { name, params } of document.methods.filter(({ params }) => params[0]?.required)) {
    const { error } = await send(name, []);
    assert.deepEqual([error.code, error.message.includes(`\`${params[0].name}\``)], [-32602, true], name);
  }
});

test("the chain's results fit", async () => {
  const { hash, from: address } = command("node", "tx", "send", "--from", "dev0", "--to", "dev1", "--value", "1");
  writeFileSync(path("blob"), "some data");
  const { commitment } = command("node", "blob", "put", path("blob"));
  for (const name of ["mempool.getStats", "mempool.getPending", "chain.getChainId", "rpc.discover"])
    await checked(name);
  await checked("tx.getStatus", { hash });
  await checked("tx.checkSender", { address });
  const head = await checked("miner.mine");
  for (const name of ["chain.getHead", "sync.getStatus", "dashboard.getView", "blob.list"]) await checked(name);
  for (const name of ["tx.getStatus", "tx.getTransactionByHash"]) await checked(name, { hash });
  for (const name of ["getBalance", "getNonce", "getNextNonce"]) await checked(`state.${name}`, { address });
  for (const height of [1, "0x1", "latest", 99]) await checked("chain.getBlockByNumber", { height });
  await checked("chain.getBlockByHash", { hash: head.hash });
  assert.deepEqual(await checked("chain.findBlocks", { prefix: head.hash.slice(0, 12) }), [head]);
  for (const name of ["getStatus", "get", "remove"]) await checked(`blob.${name}`, { commitment });

  for (const [name, key] of [
    ["miner.submitShare", "share"],
    ["miner.submitWork", "workId"],
  ]) {
    const work = await checked("miner.getWork");
    let nonce = work.nonce;
    const solves = () => {
      const digits = work.prefix.slice(2) + nonce.toString(16).padStart(16, "0") + work.suffix.slice(2);
      return `0x${createHash("sha3-256").update(digits, "hex").digest("hex")}` <= work.target;
    };
    while (!solves()) nonce += 1;
    await checked(name, { [key]: work.workId, nonce });
  }
});

test("the peers' results fit", async () => {
  const { nodeId, listen } = (await start("peer", ["run", "--network", "regtest"])).info;
  await checked("p2p.addPeer", { addr: listen[0] });
  for (const name of ["p2p.listPeers", "p2p.getAddressBook"])
    await until(name, async () => (await checked(name)).length);
  await checked("p2p.getStatus");
  for (const name of ["removePeer", "banPeer"]) await checked(`p2p.${name}`, { nodeId });
  await checked("p2p.getBans");
  await checked("p2p.unbanPeer", { nodeId });
});

test("the topics' results fit", async () => {
  const name = "news";
  await checked("topic.publish", { name, text: "hello" });
  await checked("topic.publishMany", { name, messages: [{ text: "one" }, { hex: "0xff" }] });
  await checked("topic.waitForListener", { name, wait: 0 });
  await checked("topic.list");
});

test("the rooms' results fit", async () => {
  const [owner, guest] = ["carol", "dave"].map((as) => ({ as, name: "ops" }));
  for (const { as } of [owner, guest]) await checked("agent.new", { name: as });
  await checked("room.new", owner);
  await checked("room.add", { ...owner, agent: guest.as });
  await until("it is invited", async () => (await checked("room.list", { as: guest.as })).length);
  await checked("room.accept", guest);
  await checked("room.send", { ...owner, text: "hello" });
  assert.equal((await checked("room.read", { ...guest, wait: 60_000 })).length, 1);
  await checked("room.remove", { ...owner, agent: guest.as });
  await checked("room.leave", guest);
});

test("the services' and the files' results fit", async (t) => {
  const [as, name] = ["erin", "web"];
  const url = await website(t, { skills: [{ id: "count", name: "Count", tags: ["numbers"] }] });
  await checked("agent.new", { name: as });
  await checked("service.expose", { as, name, http: url, public: true });
  await checked("service.find", { as, to: as });
  for (const verb of ["fetch", "connect"]) await checked(`service.${verb}`, { as, to: as, name });
  const { listen } = await checked("service.forward", { as, to: as, name });
  await checked("service.list");
  await until("it is listed", async () => (await checked("agent.search", { capability: "count" })).agents[0]?.services);
  await checked("service.closeForward", { listen });
  await checked("service.remove", { as, name });

  writeFileSync(path("letter"), "hello");
  mkdirSync(path("inbox"));
  const received = checked("file.receive", { as, dir: path("inbox"), wait: 60_000 });
  await until("it is sent", () => checked("file.send", { from: as, to: as, path: path("letter") }).catch(() => null));
  await received;
  await checked("file.listen", { as });
  await checked("file.connect", { from: as, to: as });
});

test("the agents' results fit", async () => {
  const [from, to, name, wait] = ["alice", "bob", "bob", 60];
  const card = await checked("agent.new", { name: from });
  await checked("agent.new", { name, capabilities: ["echo"] });
  await checked("agent.trust", { card });
  await checked("agent.card", { name });
  await until("the directory lists them", async () => (await checked("agent.find")).length);
  for (const name of ["agent.list", "agent.contacts", "agent.search"]) await checked(name);

  const { id } = await checked("molt.send", { from, to, msg: "hello" });
  await checked("molt.status", { from, id, wait: 60_000 });
  await checked("molt.inbox", { name });
  await checked("molt.trim", { name, through: 1 });

  await serve("node", ["mxp", "serve", name, "--exec", "cat"]);
  for (const name of ["mxp.call", "mxp.event"]) await checked(name, { to, data: "hello" });
  assert.ok((await checked("mxp.discover")).agents.length);
  for (const name of ["mxp.attach", "mxp.status"]) await checked(name);

  const order = { from, to, task: { act: "echo" } };
  await checked("wish.ask", order);
  await checked("wish.serve", { name, options: { review: true } });
  const errand = await checked("wish.start", order);
  const { id: wish } = await checked("wish.next", { name, wait });
  await checked("wish.list");
  await checked("wish.approve", { wish });
  await checked("wish.watch", { wish, approved: false });
  const revised = checked("wish.answer", { wish, answer: { counter: { opts: [{ id: 1 }] } } });
  const poll = () => checked("wish.poll", { errand, wait });
  await until("it is countered", async () => (await poll()).events.some((event) => event.counter));
  await checked("wish.revise", { errand, option: 1 });
  assert.equal((await revised).rev, 1);
  await checked("wish.answer", { wish, answer: { decline: {} } });
  await until("it is over", async () => (await poll()).outcome);
  await checked("wish.cancel", { errand: await checked("wish.start", order) });
  await checked("wish.stop", { name });

  const key = await checked("wish.trust", { name, key: await checked("wish.getKey", { name: from }) });
  await checked("wish.getKeys", { name });
  for (const verb of ["distrust", "block"]) await checked(`wish.${verb}`, { name, id: key.agent_id });
  await checked("wish.getBlocklist", { name });
  const shared = await checked("wish.getBlocklist", { name, shared: true });
  await checked("wish.adoptBlocklist", { name: from, package: shared });
  await checked("wish.unblock", { name, id: key.agent_id });
  await checked("agent.distrust", { id: from });
  for (const verb of ["rotate", "remove"]) await checked(`agent.${verb}`, { name: from });
});

test("no method went unchecked but those that need a signature or a WebSocket, which the Rust tests call", () => {
  const left = document.methods.map((method) => method.name).filter((name) => !answered.has(name));
  assert.deepEqual(left.toSorted(), ["blob.put", "subscribe", "tx.sendRawTransaction", "unsubscribe"]);
});
