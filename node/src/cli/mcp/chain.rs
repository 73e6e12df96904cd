//! Tools that read the chain. Amounts are decimal ANM.

use std::sync::Arc;

use animesh::{Address, Amount, Hash, Header, Status};
use animesh_wire::parse_hex;
use rmcp::schemars::{self, JsonSchema};
use serde::Deserialize;
use serde_json::{Value, json};

use super::limits::MAX_ROWS;
use super::reply::Reply;
use super::session::Session;
use super::tool::{Effect, NoArguments, Tool};
use crate::cli::client::BlockLists;
use crate::cli::failure::{Doing, Result, fail};

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new(
            "chain_status",
            Effect::Reads,
            "The network, its newest block, and whether your node is catching up.",
            status,
        ),
        Tool::new(
            "get_block",
            Effect::Reads,
            "A block's header and the hashes of its transactions; by default the newest.",
            block,
        ),
        Tool::new(
            "get_transaction",
            Effect::Reads,
            "A transaction, and whether it is pending or mined. Amounts are in ANM.",
            tx,
        ),
        Tool::new(
            "get_balance",
            Effect::Reads,
            "What an account holds, in ANM. Pending payments do not count.",
            balance,
        ),
    ]
}

async fn status(session: Arc<Session>, _: NoArguments) -> Result<Reply> {
    let Status { network, chain_id, head, sync, peers, pending_txs, why_not_ready, .. } =
        session.call("p2p.getStatus", json!([])).await?;
    Ok(Reply::ours(json!({
        "network": network, "chain_id": chain_id, "height": head.height, "hash": head.hash(),
        "syncing": sync.syncing, "target_height": sync.target, "peers": peers, "pending_transactions": pending_txs,
        "ready": why_not_ready.is_none(),
    })))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Block {
    /// Its height on the best chain.
    height: Option<u64>,
    /// Its hash or the start of it, in place of a height.
    hash: Option<String>,
    /// The `next_offset` of the last page of its transactions.
    offset: Option<usize>,
}

async fn block(session: Arc<Session>, Block { height, hash, offset }: Block) -> Result<Reply> {
    let (method, key) = match (height, hash) {
        (Some(_), Some(_)) => fail!("give `height` or `hash`, not both"),
        (None, Some(prefix)) if prefix.len() < 64 => {
            match &session.call::<Vec<Header>>("chain.findBlocks", json!([prefix])).await?[..] {
                [only] => ("chain.getBlockByHash", json!(only.hash())),
                [] => fail!("no block's hash starts with those digits"),
                _ => fail!("those digits are ambiguous; give more of the hash"),
            }
        }
        (None, Some(hash)) => ("chain.getBlockByHash", json!(hash)),
        (height, None) => ("chain.getBlockByNumber", height.map_or(json!("latest"), Value::from)),
    };
    let Some(BlockLists { header, txids, proofids }) = session.call(method, json!([key])).await? else {
        fail!("the node has no such block; chain_status gives the newest")
    };
    let start = offset.unwrap_or(0).min(txids.len());
    let end = txids.len().min(start + MAX_ROWS);
    Ok(Reply::ours(json!({
        "header": header, "shares": proofids.len(), "transactions": txids.len(), "txids": txids[start..end],
        "next_offset": (end < txids.len()).then_some(end),
    })))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Transaction {
    /// Its hash.
    hash: String,
}

async fn tx(session: Arc<Session>, Transaction { hash }: Transaction) -> Result<Reply> {
    #[derive(Deserialize)]
    struct Found {
        from: Address,
        to: Option<Address>,
        value: Amount,
        fee: Amount,
        nonce: u64,
        payload: String,
    }
    let hash: Hash = hash.parse().doing("`hash`")?;
    let Some(Found { from, to, value, fee, nonce, payload }) =
        session.call("tx.getTransactionByHash", json!([hash])).await?
    else {
        fail!("the node has no transaction {hash}, in its pool or in a block")
    };
    let state: Value = session.call("tx.getStatus", json!([hash])).await?;
    let reply = Reply::ours(json!({
        "hash": hash, "from": from, "to": to, "value": value.to_string(), "fee": fee.to_string(), "nonce": nonce,
        "status": state["status"], "height": state["height"], "reason": state["reason"],
    }));
    Ok(match String::from_utf8(parse_hex(&payload)?) {
        Ok(text) if text.is_empty() => reply,
        Ok(text) => reply.with_theirs(&json!({"payload_text": text})),
        Err(_) => reply.with_theirs(&json!({"payload_hex": payload})),
    })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Balance {
    /// An address that starts with anim1.
    address: String,
}

async fn balance(session: Arc<Session>, Balance { address }: Balance) -> Result<Reply> {
    let address: Address = address.parse().doing("`address`")?;
    let balance: Amount = session.call("state.getBalance", json!([address])).await?;
    Ok(Reply::ours(json!({"address": address, "balance": balance.to_string()})))
}
