// The dashboard, in Chromium, as its users meet it.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { connect } from "node:net";
import { after, before, test } from "node:test";
import { chromium } from "playwright-core";
import { call, command, MARKUP, serve, start, until, website } from "./harness.js";

let browser;
let devnet;

before(async () => {
  const executablePath = execSync("command -v chromium").toString().trim();
  const launched = chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  [browser, devnet] = await Promise.all([launched, start("devnet", ["devnet", "--nodes", "6", "--traffic", "5"])]);
});
after(() => browser?.close());

/** Opens a node's page. The test fails if a script throws, breaks the page's policy or reaches for another origin. */
async function open(t, node, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1200, height: 900 }, ...options });
  const faults = [];
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("console", (line) => /Content Security|Trusted/i.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => request.url().startsWith(node.url) || faults.push(request.url()));
  t.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(node.url);
  return page;
}

const shows = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
const shoot = (page, name) => page.screenshot({ path: `screenshots/${name}.png`, fullPage: true });
const fits = (page) =>
  page.evaluate(() => document.documentElement.scrollWidth <= document.documentElement.clientWidth);

/** Changes the node's answers to `method` on their way to the page. */
function alter(page, method, change) {
  return page.route("**/rpc", async (route) => {
    if (route.request().postDataJSON().method !== method) return route.fallback();
    const json = await (await route.fetch()).json();
    change(json.result);
    await route.fulfill({ json });
  });
}

test("a devnet's page shows the whole mesh, blocks spreading, topics, peers and agents", async (t) => {
  command("devnet", "agent", "new", "translator", "--capability", "translate,summarise", "--node", "2");
  const page = await open(t, devnet);
  await shows(page, "#health", "Healthy");
  await shows(page, "#spread", "reached 6 of 6 nodes");
  await page.locator("#mesh .hop").nth(4).waitFor({ state: "attached" });
  await shows(page, "#agents tr", /translator.*summarise/);
  await shows(page, "#plots li", /^txs[1-9].*KiB\/s/);
  await shows(page, "#peers tbody tr", /quic-v1.*animesh\/.* ms/);
  assert.equal(await page.locator("#mesh circle").count(), 6);
  const height = await page.textContent("#height");
  await until("the height moves", async () => (await page.textContent("#height")) !== height);
  await shoot(page, "light");

  const background = () => page.evaluate(() => getComputedStyle(document.documentElement).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);
  await shoot(page, "dark");
});

test("a node without a chain shows its topics, whose names stay text, and nothing of the chain", async (t) => {
  const node = await start("bare", ["run", "--network", "regtest", "--no-chain"]);
  command("bare", "topic", "pub", MARKUP, "hello");
  const page = await open(t, node);
  await shows(page, "#named tbody tr", MARKUP);
  await shows(page, ".tiles", "This node has no chain.");
  for (const part of ["#height", "#pool", "#blocks", "#search"]) assert.ok(await page.locator(part).isHidden(), part);
  assert.equal(await page.locator("#named img").count(), 0);
  await shoot(page, "no-chain");
});

test("public services need no token, and the node's own services and forwards are shown only with it", async (t) => {
  const node = await start("host", ["run", "--network", "regtest", "--no-chain"]);
  const url = await website(t, { skills: [{ id: "count", name: MARKUP }] });
  const page = await open(t, node);
  await shows(page, "#public", "None yet");
  command("host", "agent", "new", "ann");
  await serve("host", ["expose", "counter", "--as", "ann", "--http", url, "--public"]);
  await serve("host", ["expose", "payroll", "--as", "ann", "--http", url]);
  const { listen } = (await serve("host", ["forward", "ann/payroll", "--as", "ann"])).info;
  await shows(page, "#public tr", `/countera2a${MARKUP}`);
  await shoot(page, "services-locked");

  const unlock = async (token) => {
    await page.fill("#unlock-token", token);
    await page.keyboard.press("Enter");
  };
  await unlock("wrong");
  await shows(page, "#unlock-refusal", "not this node's token");
  const seen = (await page.content()) + JSON.stringify(await call(node, "dashboard.getView"));
  for (const secret of ["payroll", url, listen]) assert.ok(!seen.includes(secret), secret);

  await unlock(node.token);
  await shows(page, "#exposed tr", /ann\/counter.*anyone/);
  const client = connect(Number(listen.split(":")[1]), "127.0.0.1").resume();
  client.write("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n");
  await shows(page, "#exposed tr", `${url}/all contactsno11`);
  await shows(page, "#forwards tr", `${listen}ann11`);
  client.destroy();
  await shows(page, "#forwards tr", `${listen}ann01`);
  command("host", "expose", "payroll", "--as", "ann", "--remove");
  await (await fetch(`http://${listen}`)).text();
  await shows(page, "#forwards .bad", /./);
  assert.ok(await page.isHidden("#unlock"));
  await shoot(page, "services");

  await alter(page, "service.list", ({ forwards }) => Object.assign(forwards[0], { last_error: MARKUP }));
  await shows(page, "#forwards .bad", MARKUP);
  assert.equal(await page.locator("#services img").count(), 0);
  await page.unrouteAll({ behavior: "ignoreErrors" });
  await page.evaluate(() => sessionStorage.setItem("token", "outdated"));
  await shows(page, "#unlock-refusal", "not this node's token");
  assert.ok(!(await page.content()).includes("payroll"));
});

test("the keyboard alone finds a transaction, its block and an address", async (t) => {
  const { hash } = command("devnet", "tx", "send", "--from", "dev0", "--to", "dev1", "--value", "1.5", "--wait");
  const page = await open(t, devnet);
  const search = async (query, ...expected) => {
    await page.keyboard.press("/");
    await page.keyboard.insertText(query);
    await page.keyboard.press("Enter");
    for (const words of expected) await shows(page, "#result", words);
  };
  await shows(page, "#health", "Healthy");
  await search(` ${hash.toUpperCase()} `, "1.5 ANM", "mined in block");
  for (const key of ["Tab", "Tab", "Enter"]) await page.keyboard.press(key);
  await shows(page, "#result-title", /^Block \d+$/);
  await shows(page, "#found a", hash);
  await shoot(page, "search");
  await search(devnet.info.accounts[1].address, "1,000,001.5 ANM");
  await search(devnet.info.genesis, "Block 0");
  await search("1", "Block 1");
  command("devnet", "blob", "put", `${process.env.ROOT}/README.md`, "--from", "dev2");
  await search(command("devnet", "blob", "list").tx, "it pays for a blob");
  await search("999,999", "no such block");
  await search("anim1wrong", "`address`");
  await search(MARKUP, MARKUP, "Give a block's height");
  await page.keyboard.press("Escape");
  await page.locator("#result").waitFor({ state: "hidden" });
});

test("it fits a phone", async (t) => {
  const page = await open(t, devnet, { viewport: { width: 360, height: 740 }, isMobile: true, hasTouch: true });
  await page.locator("#blocks a").first().tap();
  await shows(page, "#result-title", "Block");
  assert.ok(await fits(page));
  await shoot(page, "phone");
});

test("what peers and agents call themselves stays text, and a sync shows its progress", async (t) => {
  const page = await open(t, devnet);
  const hostile = `${MARKUP}\u202e${"W".repeat(300)}`;
  await alter(page, "dashboard.getView", (view) => {
    Object.assign(view.peers[0], { agent: hostile, standing: "greylisted", score: -60 });
    view.status.sync = { syncing: true, height: 250, target: 1000, blocksPerSecond: 50 };
  });
  await alter(page, "agent.find", (all) =>
    all.push({ mxp_id: hostile, capabilities: [hostile], node: devnet.info.nodeId }),
  );
  await page.reload();
  await shows(page, "#peers tr", `${MARKUP}\\u{202e}`);
  await shows(page, "#peers tr", "greylisted, -60");
  await shows(page, "#agents tr", MARKUP);
  await shows(page, ".tiles", /25%\s+250 of 1,000, 15 s left/);
  assert.equal(await page.locator("main img").count(), 0);
  assert.ok(await fits(page));
  await shoot(page, "hostile");
  await page.unrouteAll({ behavior: "ignoreErrors" });
});

test("it says when it has lost the node, and finds it again", async (t) => {
  const run = ["run", "--network", "regtest"];
  const node = await start("lone", run);
  const page = await open(t, node);
  await shows(page, "#health", "No peers");
  await node.stop();
  await shows(page, "[role=alert]", "does not answer");
  await shoot(page, "lost");
  await start("lone", run, new URL(node.url).host);
  command("lone", "mine", "3");
  await shows(page, "#height", /^3$/);
  assert.ok(await page.isHidden("#trouble"));
});

test("beyond loopback, the page and the metrics need the token", async (t) => {
  const node = await start("open", ["run", "--network", "regtest"], "0.0.0.0:0");
  const scrape = async (headers) => (await fetch(`${node.url}metrics`, { headers })).status;
  assert.equal(await scrape({}), 401);
  assert.equal(await scrape({ authorization: `Bearer ${node.token}` }), 200);
  assert.equal((await call(node, "dashboard.getView")).error.code, -32001);

  const page = await open(t, node);
  await page.fill("#token", "wrong");
  await page.keyboard.press("Enter");
  await shows(page, "#refusal", "not this node's token");
  assert.ok(await page.isHidden("main"));
  await page.fill("#token", node.token);
  await page.keyboard.press("Enter");
  await shows(page, "#height", /^0$/);
});

test("a page from another origin cannot use the node", async (t) => {
  const node = await start("target", ["run", "--network", "regtest"]);
  const page = await browser.newPage();
  t.after(() => page.close());
  await page.goto(`${devnet.url}healthz`);
  const answered = page.waitForResponse(node.info.rpc);
  await page.evaluate(
    (url) => fetch(url, { method: "POST", mode: "no-cors", body: "{}" }).catch(() => {}),
    node.info.rpc,
  );
  assert.equal((await answered).status(), 403);
  const opens = (url) =>
    new Promise((say) => Object.assign(new WebSocket(url), { onopen: () => say(true), onerror: () => say(false) }));
  const socketOf = ({ url }) => `${url.replace("http", "ws")}ws`;
  assert.deepEqual(
    [await page.evaluate(opens, socketOf(devnet)), await page.evaluate(opens, socketOf(node))],
    [true, false],
  );
});
