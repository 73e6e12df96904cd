//! `chain.*`, `state.*` and `sync.*`: reading the chain.

use animesh_wire::{Block, Height};
use serde::Deserialize;
use serde_json::json;

use super::call::{Fault, Method, Outcome, reply};

pub(super) const METHODS: &[Method] = &[
    Method::open("chain.getHead", &[], |node, _| reply(node.head())),
    Method::open("chain.getChainId", &[], |node, _| reply(node.config.network.chain_id)),
    Method::open("chain.getBlockByNumber", &["height"], |node, params| {
        let given = params.get(0).ok().and_then(|given: BlockNumber| given.height(node.head().height));
        let height = given.ok_or_else(|| Fault::params("`height` must be a number, or \"latest\""))?;
        block(node.chain.block_at(height)?)
    }),
    Method::open("chain.getBlockByHash", &["hash"], |node, params| block(node.chain.block(params.get(0)?)?)),
    Method::open("state.getBalance", &["address"], |node, params| reply(node.chain.account(params.get(0)?)?.balance)),
    Method::open("state.getNonce", &["address"], |node, params| reply(node.chain.account(params.get(0)?)?.nonce)),
    Method::open("state.getNextNonce", &["address"], |node, params| reply(node.chain.next_nonce(params.get(0)?)?)),
    Method::open("sync.getStatus", &[], |node, _| reply(node.sync_status())),
];

#[derive(Deserialize)]
#[serde(untagged)]
enum BlockNumber {
    Number(Height),
    Text(String),
}

impl BlockNumber {
    fn height(self, head: Height) -> Option<Height> {
        match self {
            Self::Number(height) => Some(height),
            Self::Text(text) if text == "latest" => Some(head),
            Self::Text(text) => u64::from_str_radix(text.strip_prefix("0x")?, 16).ok().map(Height),
        }
    }
}

fn block(block: Option<Block>) -> Outcome {
    reply(block.map(|block| json!({"header": block.header(), "txids": block.txids(), "proofids": block.proofids()})))
}
