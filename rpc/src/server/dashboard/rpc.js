// Calls to the node that served this page, and the shapes of its answers.

/**
 * @typedef {{height: number, hash: string, txs: number, shares: number, from: string | null, atMs: number}} Arrival
 * @typedef {{nodeId: string, height?: number, blocks?: Arrival[]}} Member
 * @typedef {{nodes: Member[], links: [number, number][]}} Mesh
 * @typedef {{copies: number, duplicates: number, creditsHeld: number, creditsGranted: number}} Gossip
 * @typedef {{name: string, bytesIn: number, bytesOut: number, gossip: Gossip | null}} Topic
 * @typedef {{name: string, signed: boolean, subscriptions: number, peers: number, listeners: number,
 *   published: number, delivered: number, missed: number}} NamedTopic
 * @typedef {{nodeId: string, addr: string, inbound: boolean, agent: string, rttMs: number | null, score: number,
 *   standing: string, bytesIn: number, bytesOut: number}} Peer
 * @typedef {{nodeId: string, agent: string, network: string, peers: number, inbound: number, uptimeSecs: number,
 *   whyNoPeers: string | null, clockOffsetMs: number | null, head: {height: number, hash: string, timestamp: number},
 *   sync: {syncing: boolean, height: number, target: number, blocksPerSecond: number,
 *   outOfReach: number | null}, whyNotReady: string | null, hasChain: boolean, peersWithoutChain: number}} Status
 * @typedef {{nowMs: number, status: Status, blockTimeMs: number | null, topics: Topic[], peers: Peer[], mesh: Mesh,
 *   blocks: Arrival[], pool: {count: number, bytes: number, capacity: number} | null, directoryBytes: number,
 *   namedTopics: {count: number, busiest: NamedTopic[]}}} View
 * @typedef {{name?: string, agent_id?: string, moltcomm_id?: string, mxp_id?: string, capabilities: string[],
 *   services?: Service[], node: string}} Listing
 * @typedef {{name: string, kind: string, skills: {id: string, name: string, tags: string[]}[]}} Service
 * @typedef {Service & {agent: string, target: string | null, public: boolean, allow: string[] | null, kept: boolean,
 *   connections: number, total: number}} Exposed
 * @typedef {{listen: string, agent: string, to: string, service: string, kind: string, connections: number,
 *   total: number, last_error: string | null}} Forward
 */

/** A node that takes longer counts as lost. */
const TIMEOUT_MS = 5000;
/** The error code of a method that needs the token, where others do not. */
const NEEDS_TOKEN = -32001;

/** The node wants its token. */
export class Locked extends Error {}
/** The node answered, with an error. */
export class Refused extends Error {}

/** @param {string} token */
export const useToken = (token) => sessionStorage.setItem("token", token.replace(/[^!-~]/g, ""));
export const hasToken = () => sessionStorage.getItem("token") !== null;

/** @param {string} method @param {unknown[]} params */
export async function call(method, ...params) {
  const response = await fetch("rpc", {
    method: "POST",
    headers: hasToken() ? { authorization: `Bearer ${sessionStorage.getItem("token")}` } : {},
    body: JSON.stringify({ jsonrpc: "2.0", id: 1, method, params }),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (response.status === 401) throw new Locked();
  if (response.status === 403) throw new Refused(await response.text());
  const { result, error } = await response.json();
  if (error?.code === NEEDS_TOKEN) throw new Locked();
  if (error) throw new Refused(error.message);
  return result;
}
