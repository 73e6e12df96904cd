//! `chain.*`, `state.*` and `sync.*`: reading the chain.

use animesh_wire::{Block, Height};

use crate::api::*;
use crate::limits::MAX_FOUND;
use crate::server::handler::{Handler, blocking};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        blocking(|node, GetHead {}| Ok(node.chain()?.head())),
        blocking(|node, GetChainId {}| Ok(node.chain()?.chain().network().chain_id)),
        blocking(|node, GetBlockByNumber { height }| {
            let height = resolve(height, node.chain()?.head().height);
            let height = height.ok_or_else(|| RpcError::param("height", "it must be a number, or \"latest\""))?;
            Ok(node.chain()?.chain().block_at(height)?.map(describe))
        }),
        blocking(|node, GetBlockByHash { hash }| Ok(node.chain()?.chain().block(hash)?.map(describe))),
        blocking(|node, FindBlocks { prefix }| {
            let prefix = prefix.to_ascii_lowercase();
            let digits = prefix.strip_prefix("0x").unwrap_or(&prefix);
            let bound = |fill: &str| format!("{digits}{}", fill.repeat(64_usize.saturating_sub(digits.len()))).parse();
            match (bound("0"), bound("f")) {
                (Ok(first), Ok(last)) if !digits.is_empty() => {
                    Ok(node.chain()?.chain().headers_among(first..=last, MAX_FOUND)?)
                }
                _ => Err(RpcError::params("`prefix` must be from 1 to 64 hex digits")),
            }
        }),
        blocking(|node, GetBalance { address }| Ok(node.chain()?.chain().account(address)?.balance)),
        blocking(|node, GetNonce { address }| Ok(node.chain()?.chain().account(address)?.nonce)),
        blocking(|node, GetNextNonce { address }| Ok(node.chain()?.chain().next_nonce(address)?)),
        blocking(|node, GetSyncStatus {}| Ok(node.chain()?.sync_status())),
    ]
}

fn resolve(number: BlockNumber, head: Height) -> Option<Height> {
    match number {
        BlockNumber::Height(height) => Some(height),
        BlockNumber::Text(text) if text == "latest" => Some(head),
        BlockNumber::Text(text) => u64::from_str_radix(text.strip_prefix("0x")?, 16).ok().map(Height),
    }
}

fn describe(block: Block) -> BlockInfo {
    BlockInfo { header: *block.header(), txids: block.txids().to_vec(), proofids: block.proofids().to_vec() }
}
