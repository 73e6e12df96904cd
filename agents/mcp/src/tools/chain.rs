//! Tools that read the chain. Amounts are decimal ANM.

use std::sync::Arc;

use animesh_fullnode::{Status, TxStatus};
use animesh_rpc::api::*;
use animesh_wire::Height;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::error::{Doing, Result, fail};
use crate::limits::MAX_ROWS;
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool};

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new("chain_status", Effect::Reads, status),
        Tool::new("get_block", Effect::Reads, block),
        Tool::new("get_transaction", Effect::Reads, tx),
        Tool::new("get_balance", Effect::Reads, balance),
    ]
}

/// The network, its newest block, and whether your node is catching up.
#[derive(Deserialize, JsonSchema)]
struct ChainStatus {}

async fn status(session: Arc<Session>, _: ChainStatus) -> Result<Reply> {
    let Status { network, chain_id, head, sync, peers, pending_txs, why_not_ready, has_chain, .. } =
        session.call(GetStatus {}).await?;
    if !has_chain {
        return Ok(Reply::ours(json!({
            "network": network, "chain_id": chain_id, "has_chain": false, "peers": peers,
            "ready": why_not_ready.is_none(), "note": "this node has no chain, so it has no blocks, balances or payments",
        })));
    }
    Ok(Reply::ours(json!({
        "network": network, "chain_id": chain_id, "height": head.height, "hash": head.hash(),
        "syncing": sync.syncing, "target_height": sync.target, "peers": peers, "pending_transactions": pending_txs,
        "ready": why_not_ready.is_none(),
    })))
}

/// A block's header and the hashes of its transactions; by default the newest.
#[derive(Deserialize, JsonSchema)]
struct Block {
    /// Its height on the best chain.
    height: Option<u64>,
    /// Its hash or the start of it, in place of a height.
    hash: Option<String>,
    /// The `next_offset` of the last page of its transactions.
    offset: Option<usize>,
}

async fn block(session: Arc<Session>, Block { height, hash, offset }: Block) -> Result<Reply> {
    let block = match (height, hash) {
        (Some(_), Some(_)) => fail!("give `height` or `hash`, not both"),
        (None, Some(prefix)) if prefix.len() < 64 => match &session.call(FindBlocks { prefix }).await?[..] {
            [only] => session.call(GetBlockByHash { hash: only.hash() }).await?,
            [] => fail!("no block's hash starts with those digits"),
            _ => fail!("those digits are ambiguous; give more of the hash"),
        },
        (None, Some(hash)) => session.call(GetBlockByHash { hash: hash.parse().doing("`hash`")? }).await?,
        (height, None) => {
            let height = height.map(Height).map_or(BlockNumber::Text("latest".into()), BlockNumber::Height);
            session.call(GetBlockByNumber { height }).await?
        }
    };
    let Some(BlockInfo { header, txids, proofids }) = block else {
        fail!("the node has no such block; chain_status gives the newest")
    };
    let start = offset.unwrap_or(0).min(txids.len());
    let end = txids.len().min(start + MAX_ROWS);
    Ok(Reply::ours(json!({
        "header": header, "shares": proofids.len(), "transactions": txids.len(), "txids": txids[start..end],
        "next_offset": (end < txids.len()).then_some(end),
    })))
}

/// A transaction, and whether it is pending or mined. Amounts are in ANM.
#[derive(Deserialize, JsonSchema)]
struct Transaction {
    /// Its hash.
    hash: String,
}

async fn tx(session: Arc<Session>, Transaction { hash }: Transaction) -> Result<Reply> {
    let hash = hash.parse().doing("`hash`")?;
    let Some(TxInfo { payment, payload, .. }) = session.call(GetTransaction { hash }).await? else {
        fail!("the node has no transaction {hash}, in its mempool or in a block")
    };
    let Payment { from, to, value, fee, nonce, .. } = payment;
    let TxReport { status, reason } = session.call(GetTxStatus { hash }).await?;
    let (status, height) = match status {
        TxStatus::Mined { height } => ("mined", Some(height)),
        TxStatus::Pending => ("pending", None),
        _ => ("unknown", None),
    };
    let reply = Reply::ours(json!({
        "hash": hash, "from": from, "to": to, "value": value.to_string(), "fee": fee.to_string(), "nonce": nonce,
        "status": status, "height": height, "reason": reason,
    }));
    Ok(match String::from_utf8(payload.decode()?) {
        Ok(text) if text.is_empty() => reply,
        Ok(text) => reply.with_theirs(&json!({"payload_text": text})),
        Err(_) => reply.with_theirs(&json!({"payload_hex": payload})),
    })
}

/// What an account holds, in ANM. Pending payments do not count.
#[derive(Deserialize, JsonSchema)]
struct Balance {
    /// An address that starts with anim1.
    address: String,
}

async fn balance(session: Arc<Session>, Balance { address }: Balance) -> Result<Reply> {
    let address = address.parse().doing("`address`")?;
    let balance = session.call(GetBalance { address }).await?;
    Ok(Reply::ours(json!({"address": address, "balance": balance.to_string()})))
}
