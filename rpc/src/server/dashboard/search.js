// Looking up a block, a transaction or an address. The query is in the URL's fragment, so Back and bookmarks work.

import { call, Refused } from "./rpc.js";
import { anm, byId, bytes, html, link, number, put } from "./text.js";

/** @import {Content} from "./text.js" */
/** @typedef {{title: string, fields: Record<string, Content>}} Found */

/** Transactions of one block that are listed. */
const MAX_LISTED = 100;
const HINT =
  "Give a block's height, the 64 hex digits of a block or transaction, or an address that starts with anim1.";

/** @param {{header: Record<string, string> & {height: number, timestamp: number}, txids: string[], proofids: string[]}} block
 * @returns {Found} */
function block({ header, txids, proofids }) {
  const listed = txids.slice(0, MAX_LISTED).map((hash) => html("li", {}, link(hash)));
  const more = txids.length > MAX_LISTED ? `and ${number(txids.length - MAX_LISTED)} more` : "";
  return {
    title: `Block ${number(header.height)}`,
    fields: {
      Hash: html("code", {}, header.hash),
      Parent: header.height ? link(header.parent) : "none",
      Time: new Date(header.timestamp).toLocaleString(),
      Miner: link(header.coinbase),
      Shares: number(proofids.length),
      Transactions: txids.length ? html("div", {}, html("ul", {}, ...listed), more) : "none",
    },
  };
}

/** @param {string} hash @returns {Promise<Found | null>} */
async function transaction(hash) {
  const [tx, { status, height }] = await Promise.all([
    call("tx.getTransactionByHash", hash),
    call("tx.getStatus", hash),
  ]);
  if (!tx) return null;
  return {
    title: "Transaction",
    fields: {
      Hash: html("code", {}, tx.hash),
      Status: status === "mined" ? html("span", {}, "mined in block ", link(String(height))) : status,
      From: link(tx.from),
      To: tx.to ? link(tx.to) : "nobody: it pays for a blob",
      Value: anm(tx.value),
      Fee: anm(tx.fee),
      Nonce: number(tx.nonce),
      Size: bytes(tx.size),
    },
  };
}

/** @param {string} query @returns {Promise<Found | null>} */
async function lookUp(query) {
  if (/^anim1/.test(query)) {
    const [balance, nonce] = await Promise.all([call("state.getBalance", query), call("state.getNonce", query)]);
    return {
      title: "Account",
      fields: { Address: html("code", {}, query), Balance: anm(balance), Nonce: number(nonce) },
    };
  }
  if (/^(0x)?[0-9a-f]{64}$/.test(query)) {
    const found = await call("chain.getBlockByHash", query);
    return found ? block(found) : transaction(query);
  }
  const digits = query.replace(/[,_\s]/g, "");
  if (!/^\d{1,15}$/.test(digits)) throw new Refused(HINT);
  const found = await call("chain.getBlockByNumber", Number(digits));
  return found && block(found);
}

function asked() {
  try {
    return decodeURIComponent(location.hash.slice(1)).trim();
  } catch {
    return location.hash.slice(1);
  }
}

/** Shows what the fragment names. */
export async function showResult() {
  const query = asked();
  if (!query) {
    byId("result").hidden = true;
    return;
  }
  const outcome = await lookUp(query.toLowerCase()).then(
    (found) => found ?? "This node has no such block or transaction.",
    (error) => (error instanceof Refused ? error.message : "The node did not answer."),
  );
  if (query !== asked()) return;
  if (typeof outcome === "string") {
    put(byId("result-title"), `Nothing for “${query.slice(0, 100)}”`);
    put(byId("found"), outcome);
  } else {
    const rows = Object.entries(outcome.fields).flatMap(([name, value]) => [
      html("dt", {}, name),
      html("dd", {}, value),
    ]);
    put(byId("result-title"), outcome.title);
    put(byId("found"), html("dl", {}, ...rows));
  }
  byId("result").hidden = false;
  byId("result").focus();
}

/** @param {string} query */
function go(query) {
  if (query === asked()) showResult();
  else location.hash = encodeURIComponent(query);
}

function close() {
  go("");
  byId("query").focus();
}

addEventListener("hashchange", showResult);
byId("close").addEventListener("click", close);
byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  go(byId("query").value.trim());
});
addEventListener("keydown", (event) => {
  if (event.key === "Escape" && !byId("result").hidden) close();
  if (event.key === "/" && !(event.target instanceof HTMLInputElement)) {
    event.preventDefault();
    byId("query").focus();
    byId("query").select();
  }
});
