//! `chain.*`, `state.*` and `sync.*`: reading the chain.

use animesh_wire::{Block, Height};
use serde::Deserialize;
use serde_json::json;

use super::limits::MAX_FOUND;
use super::method::{Fault, Method, Outcome, reply};
use super::shape::*;

pub(super) const HEADER: Shape = Object(&[
    ("hash", HASH),
    ("parent", HASH),
    ("height", Count),
    ("daRoot", HASH),
    ("proofsRoot", HASH),
    ("txRoot", HASH),
    ("thetaMicro", Count),
    ("mixSeed", HASH),
    ("timestamp", Count),
    ("coinbase", ADDRESS),
    ("nonce", Count),
]);
pub(super) const SYNC: Shape = Object(&[
    ("syncing", Bool),
    ("height", Count),
    ("target", Count),
    ("blocksPerSecond", Number),
    ("outOfReach", Maybe(&Count)),
]);
const BLOCK: Shape = Object(&[("header", HEADER), ("txids", List(&HASH)), ("proofids", List(&HASH))]);
const HEIGHT: Shape = Either(&[Count, Pattern("^(latest|0x[0-9a-fA-F]+)$", "the head, or a height in hex")]);

pub(super) const METHODS: &[Method] = &[
    Method::named("chain.getHead", "The header at the end of the best chain")
        .gives(HEADER)
        .open(|node, _| reply(node.chain.head())),
    Method::named("chain.getChainId", "The number that this network's transactions are signed for")
        .gives(Count)
        .open(|node, _| reply(node.chain.chain().network().chain_id)),
    Method::named("chain.getBlockByNumber", "The best chain's block at a height")
        .takes(&[("height", HEIGHT)])
        .gives(Maybe(&BLOCK))
        .open(|node, params| {
            let given = params.get(0).ok().and_then(|given: BlockNumber| given.height(node.chain.head().height));
            let height = given.ok_or_else(|| Fault::params("`height` must be a number, or \"latest\""))?;
            block(node.chain.chain().block_at(height)?)
        }),
    Method::named("chain.getBlockByHash", "The block with this hash")
        .takes(&[("hash", HASH)])
        .gives(Maybe(&BLOCK))
        .open(|node, params| block(node.chain.chain().block(params.get(0)?)?)),
    // It reads every header, which is why it needs the token.
    Method::named("chain.findBlocks", "The headers of the newest few blocks whose hashes start with these hex digits")
        .takes(&[("prefix", Pattern("^(0x)?[0-9a-fA-F]{1,64}$", "the start of a hash"))])
        .gives(List(&HEADER))
        .admin(|node, params| {
            let prefix = params.get::<&str>(0)?.to_ascii_lowercase();
            let digits = prefix.strip_prefix("0x").unwrap_or(&prefix);
            let bound = |fill: &str| format!("{digits}{}", fill.repeat(64_usize.saturating_sub(digits.len()))).parse();
            match (bound("0"), bound("f")) {
                (Ok(first), Ok(last)) if !digits.is_empty() => {
                    reply(node.chain.chain().headers_among(first..=last, MAX_FOUND)?)
                }
                _ => Err(Fault::params("`prefix` must be from 1 to 64 hex digits")),
            }
        }),
    Method::named("state.getBalance", "What an account holds at the head")
        .takes(&[("address", ADDRESS)])
        .gives(AMOUNT)
        .open(|node, params| reply(node.chain.chain().account(params.get(0)?)?.balance)),
    Method::named("state.getNonce", "The number of an account's mined transactions")
        .takes(&[("address", ADDRESS)])
        .gives(Count)
        .open(|node, params| reply(node.chain.chain().account(params.get(0)?)?.nonce)),
    Method::named("state.getNextNonce", "The nonce that an account uses next, counting the pool")
        .takes(&[("address", ADDRESS)])
        .gives(Count)
        .open(|node, params| reply(node.chain.chain().next_nonce(params.get(0)?)?)),
    Method::named("sync.getStatus", "Whether the node is catching up, and to where")
        .gives(SYNC)
        .open(|node, _| reply(node.chain.sync_status())),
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
