// Asks the node for its view once a second, while the page is visible, and shows it.

import { showMesh } from "./mesh.js";
import { showPlots } from "./plots.js";
import { call, hasToken, Locked, Refused, useToken } from "./rpc.js";
import { showResult } from "./search.js";
import { refreshLocalServices, showPublicServices } from "./services.js";
import { byId, bytes, count, html, id, link, long, number, put, short, span, table } from "./text.js";

/** @import {Listing, View} from "./rpc.js" */

const POLL_MS = 1000;
/** The directory can be large, so it is asked for when its size has changed, and at most or at least this often. */
const DIRECTORY_MS = { soonest: 3000, latest: 60_000 };
const MAX_AGENTS_SHOWN = 200;
const MAX_HEADS_SHOWN = 9;
/** A head that is older than this many block times has stalled. */
const STALLED_AFTER = 30;
/** Blocks are refused from 60 seconds ahead, so a clock is worth a word well before that. */
const MAX_CLOCK_OFFSET_MS = 20_000;

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const directory = { listings: /** @type {Listing[]} */ ([]), bytes: -1, at: -Infinity };
/** @type {Date | undefined} */
let lastHeard;

/** @param {"good" | "wait" | "lost"} state @param {string} words */
function showHealth(state, words, trouble = "") {
  byId("health").dataset.state = state;
  put(byId("health"), words);
  put(byId("trouble"), trouble);
  byId("trouble").hidden = !trouble;
  main.classList.toggle("stale", state === "lost");
  document.title = state === "good" ? "animesh" : `${words} · animesh`;
}

/** What is most wrong with the node, if anything. @param {View} view */
function concern({ status, blockTimeMs, nowMs, pool }) {
  if (status.sync.syncing) return "Syncing";
  if (status.peers === 0) return "No peers";
  if (status.sync.outOfReach) return "No peer serves the next block";
  if (Math.abs(status.clockOffsetMs ?? 0) > MAX_CLOCK_OFFSET_MS) return "Clock differs from peers'";
  if (status.whyNotReady) return "Not following the network";
  if (!pool) return "";
  if (blockTimeMs && nowMs - status.head.timestamp > STALLED_AFTER * blockTimeMs) return "No new blocks";
  return pool.bytes > 0.95 * pool.capacity ? "Mempool is full" : "";
}

/** @param {View} view */
function showSummary({ status, nowMs, pool }) {
  const { head, sync } = status;
  put(
    byId("identity"),
    `${status.network} · ${short(status.nodeId)} · ${status.agent} · up ${span(status.uptimeSecs * 1000)}`,
  );
  put(byId("peer-count"), number(status.peers));
  const withoutChain = status.peersWithoutChain ? `; ${status.peersWithoutChain} without a chain` : "";
  put(byId("reach"), `${status.inbound} inbound, ${status.peers - status.inbound} outbound${withoutChain}`);
  document.body.classList.toggle("without-chain", !status.hasChain);
  if (!pool) return;
  put(byId("height"), number(head.height));
  put(byId("head"), ...(head.height ? [id(head.hash), `, ${span(nowMs - head.timestamp)} old`] : ["genesis"]));
  const target = sync.outOfReach ?? sync.target;
  const isBehind = sync.syncing || target > sync.height;
  const done = target ? Math.min(1, sync.height / target) : 1;
  const left = sync.blocksPerSecond
    ? `, ${span((1000 * (sync.target - sync.height)) / sync.blocksPerSecond)} left`
    : "";
  const hasFullPeers = status.peers > status.peersWithoutChain;
  put(byId("sync"), isBehind ? `${Math.floor(100 * done)}%` : hasFullPeers ? "In step" : "Alone");
  put(byId("pace"), isBehind ? `${number(sync.height)} of ${number(target)}${left}` : "");
  byId("progress").setAttribute("value", String(done));
  put(byId("pool"), number(pool.count));
  put(byId("pool-size"), `${bytes(pool.bytes)} of ${bytes(pool.capacity)}`);
}

/** @param {View} view */
function showBlocks({ blocks, nowMs }) {
  const rows = blocks.slice(0, MAX_HEADS_SHOWN).map(({ height, hash, txs, shares, from, atMs }) => ({
    key: hash,
    cells: [
      number(height),
      link(hash, short(hash)),
      number(txs),
      number(shares),
      from ? id(from) : "here",
      span(nowMs - atMs),
    ],
  }));
  const ifNone = rows.length ? "" : "No block has come since the node started.";
  table("blocks", ["Height", "Hash", ">Txs", ">Shares", "From", ">Age"], rows, ifNone);
}

/** @param {View} view */
function showTopics({ namedTopics }) {
  const rows = namedTopics.busiest.map((topic) => ({
    key: `${topic.signed} ${topic.name}`,
    cells: [
      long(topic.name),
      topic.signed ? "yes" : "no",
      ...[topic.subscriptions, topic.peers, topic.listeners, topic.published, topic.delivered].map(number),
      topic.missed ? html("b", { class: "bad" }, number(topic.missed)) : "0",
    ],
  }));
  const headings = ["Name", "Signed", ">Subscriptions", ">Peers", ">Listeners", ">Published", ">Delivered", ">Missed"];
  const more = namedTopics.count - rows.length;
  const ifNone = rows.length ? "" : "None yet. `animesh topic sub NAME` subscribes to one.";
  table("named", headings, rows, more ? `${count(more, "more topic")}: \`animesh topic list\` has all.` : ifNone);
}

/** @param {View} view */
function showPeers({ peers, status }) {
  const rows = peers.map((peer) => ({
    key: peer.nodeId,
    cells: [
      id(peer.nodeId),
      long(peer.addr.replace(/\/p2p\/.*/, "")),
      peer.inbound ? "in" : "out",
      long(peer.agent),
      peer.rttMs === null ? "" : `${number(peer.rttMs)} ms`,
      peer.standing === "good"
        ? number(peer.score)
        : html("b", { class: "bad" }, `${peer.standing}, ${number(peer.score)}`),
      bytes(peer.bytesIn),
      bytes(peer.bytesOut),
    ],
  }));
  const headings = ["Node", "Address", "Way", "Runs", ">Round trip", ">Score", ">Received", ">Sent"];
  table("peers", headings, rows, status.whyNoPeers ? `None: ${status.whyNoPeers.replace(/\s+/g, " ")}` : "");
}

/** Every value in a listing, however deep. @param {unknown} value @returns {string} */
const flatten = (value) => (value instanceof Object ? Object.values(value).map(flatten).join(" ") : String(value));

function showAgents() {
  const wanted = byId("agent-filter").value.trim().toLowerCase();
  const matches = directory.listings.filter((agent) => flatten(agent).toLowerCase().includes(wanted));
  const rows = matches.slice(0, MAX_AGENTS_SHOWN).map((agent) => {
    const name = agent.agent_id ?? agent.moltcomm_id ?? agent.mxp_id ?? "";
    return {
      key: agent.node + name,
      cells: [long(agent.name ?? "(not hosted)"), long(name), long(agent.capabilities.join(", ")), id(agent.node)],
    };
  });
  const ifNone = wanted ? "No agent matches." : "None yet. `animesh agent new NAME` makes one.";
  const more = matches.length - rows.length;
  const footnote = more ? `${count(more, "more agent")}: narrow the filter.` : rows.length ? "" : ifNone;
  table("agents", ["Name", "Id", "Capabilities", "Node"], rows, footnote);
}

/** @param {View} view */
async function refreshDirectory({ directoryBytes }) {
  const wait = directoryBytes === directory.bytes ? DIRECTORY_MS.latest : DIRECTORY_MS.soonest;
  if (performance.now() - directory.at < wait) return;
  Object.assign(directory, { listings: await call("agent.find"), bytes: directoryBytes, at: performance.now() });
  showAgents();
  showPublicServices(directory.listings);
}

async function refresh() {
  /** @type {View} */
  const view = await call("dashboard.getView");
  const worry = concern(view);
  showHealth(worry ? "wait" : "good", worry || "Healthy");
  for (const show of [showSummary, showBlocks, showTopics, showPeers, showPlots]) show(view);
  showMesh(view.mesh);
  byId("login").hidden = true;
  if (main.hidden) {
    main.hidden = false;
    showResult();
  }
  lastHeard = new Date();
  await refreshLocalServices();
  await refreshDirectory(view);
}

/** @param {unknown} error */
function explain(error) {
  if (error instanceof Locked) {
    showHealth("wait", "Locked");
    main.hidden = true;
    put(byId("refusal"), hasToken() ? "That is not this node's token." : "");
    if (!byId("login").hidden) return;
    byId("login").hidden = false;
    byId("token").focus();
  } else {
    const why =
      error instanceof Refused ? `The node refuses this page: ${error.message.trim()}.` : "The node does not answer.";
    const shown = lastHeard ? ` What is shown is from ${lastHeard.toLocaleTimeString()}.` : "";
    showHealth("lost", "Lost the node", `${why}${shown} Trying again.`);
  }
}

byId("agent-filter").addEventListener("input", showAgents);
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(byId("token").value);
  refresh().catch(explain);
});

for (;;) {
  if (!document.hidden) await refresh().catch(explain);
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
