// The mesh as a picture, with each new block replayed along the links that it really took.
//
// A block crosses a local mesh in milliseconds, so the replay keeps the order of its hops and slows them down.

import { byId, count, number, put, short, svg } from "./text.js";

/** @import {Member, Mesh} from "./rpc.js" */

const HOP_MS = 350;
/** With more nodes than this, there is no room for labels. */
const MAX_LABELLED = 16;

const [linkLayer, hopLayer, nodeLayer] = byId("mesh").children;
let shape = "";
let replayed = "";
/** @type {number[]} */
let timers = [];
/** @type {{x: number, y: number}[]} */
let places = [];

/** @param {Mesh} mesh */
export function showMesh(mesh) {
  const fresh = JSON.stringify([mesh.nodes.map((node) => node.nodeId), mesh.links]);
  if (fresh !== shape) {
    shape = fresh;
    lay(mesh);
  }
  for (const [place, node] of mesh.nodes.entries()) {
    const label = nodeLayer.children[place].querySelector(".height");
    if (label) put(label, node.height === undefined ? "" : String(node.height).replace(/^.{2,}(.{3})$/, "…$1"));
  }
  follow(mesh.nodes);
}

/** A lone node stands among its peers; the nodes of a devnet stand in a ring. @param {Mesh} mesh */
function lay({ nodes, links }) {
  const inMiddle = nodes.filter((node) => node.blocks).length === 1 ? 1 : 0;
  const isLabelled = nodes.length <= MAX_LABELLED;
  places = nodes.map((_, place) => {
    const angle = (2 * Math.PI * (place - inMiddle)) / (nodes.length - inMiddle) + 0.2;
    return place < inMiddle ? { x: 0, y: 0 } : { x: -190 * Math.cos(angle), y: -100 * Math.sin(angle) };
  });
  linkLayer.replaceChildren(...links.map(([a, b]) => line(a, b, {})));
  nodeLayer.replaceChildren(
    ...nodes.map(({ nodeId }, place) => {
      const { x, y } = places[place];
      const name = place === 0 ? "this node" : short(nodeId);
      const labels = [svg("text", { class: "height" }), svg("text", { y: y < 0 ? -26 : 26 }, name)];
      return svg(
        "g",
        { class: place === 0 ? "self" : "", transform: `translate(${x} ${y})` },
        svg("title", {}, nodeId),
        svg("circle", { r: isLabelled ? 16 : Math.max(3, 280 / nodes.length) }),
        ...(isLabelled ? labels : []),
      );
    }),
  );
  clear();
  replayed = "";
}

/** @param {number} from @param {number} to @param {Record<string, string | number>} attributes */
function line(from, to, attributes) {
  return svg("line", { x1: places[from].x, y1: places[from].y, x2: places[to].x, y2: places[to].y, ...attributes });
}

function clear() {
  timers.forEach(clearTimeout);
  timers = [];
  hopLayer.replaceChildren();
  for (const node of nodeLayer.children) node.classList.remove("has", "origin");
}

/** Replays the newest block that has reached every node that we can look into. @param {Member[]} nodes */
function follow(nodes) {
  const members = nodes.filter((node) => node.blocks).length;
  const arrivalsOf = (/** @type {string} */ hash) =>
    nodes.map((node) => node.blocks?.find((block) => block.hash === hash));
  const own = nodes[0].blocks;
  if (!own) return put(byId("spread"), `${count(nodes.length, "node")}.`);
  const block = own.find(({ hash }) => arrivalsOf(hash).filter(Boolean).length === members) ?? own[0];
  if (!block) return put(byId("spread"), `${count(nodes.length, "node")}. Waiting for a block.`);
  if (block.hash === replayed) return;
  replayed = block.hash;
  clear();

  const arrivals = arrivalsOf(block.hash);
  const sources = arrivals.map((arrival) => nodes.findIndex((node) => node.nodeId === arrival?.from));
  for (const [place, source] of sources.entries()) {
    if (!arrivals[place] && !sources.includes(place)) continue;
    let hops = 0;
    for (let at = source; at >= 0 && hops < nodes.length; at = sources[at]) hops += 1;
    const light = () => nodeLayer.children[place].classList.add(hops ? "has" : "origin");
    const travel = () => hopLayer.append(line(source, place, { class: "hop", pathLength: 1 }));
    timers.push(setTimeout(light, hops * HOP_MS));
    if (hops) timers.push(setTimeout(travel, (hops - 1) * HOP_MS));
  }

  const times = arrivals.flatMap((arrival) => arrival?.atMs ?? []);
  const took = number(Math.max(...times) - Math.min(...times));
  const story =
    members > 1
      ? `reached ${times.length} of ${members} nodes in ${took} ms; shown slowed down.`
      : block.from
        ? `came from ${short(block.from)}.`
        : "was mined or downloaded by this node.";
  put(byId("spread"), `Block ${number(block.height)} ${story}`);
}
