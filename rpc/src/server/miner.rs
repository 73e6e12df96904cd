//! `miner.*`: mining on demand, and work for miners outside the node.

use std::sync::Arc;

use animesh_chain::Template;
use animesh_wire::{Header, Share, to_hex};
use serde_json::json;

use super::chain::HEADER;
use super::guard::Access;
use super::method::{Fault, Method, Outcome, Params, reply};
use super::shape::*;
use crate::context::Context;

/// From this nonce on, CBOR writes one as eight big-endian bytes.
const LEAST_NONCE: u64 = 1 << 32;
/// Where those bytes start. The nonce is a header's first field.
const NONCE_AT: usize = 8;

const WORK: Shape = Object(&[
    ("workId", HASH),
    ("header", Object(&[])),
    ("prefix", BYTES),
    ("suffix", BYTES),
    ("nonce", Count),
    ("target", HASH),
    ("shareTarget", HASH),
    ("how", Text),
]);

pub(super) const METHODS: &[Method] = &[
    Method::named("miner.mine", "Mines blocks now, one by default, and gives the new head")
        .takes(&[("count", Maybe(&Count)), ("coinbase", Maybe(&ADDRESS))])
        .gives(HEADER)
        .task(Access::Token, |node, params| {
            Box::pin(async move {
                let (count, coinbase) = (params.get::<Option<_>>(0)?, params.get::<Option<_>>(1)?);
                reply(node.chain.miner.mine(count.unwrap_or(1), coinbase.unwrap_or(node.chain.miner.coinbase())).await?)
            })
        }),
    Method::named("miner.getWork", "A header for a miner outside the node to solve")
        .takes(&[("coinbase", Maybe(&ADDRESS))])
        .gives(WORK)
        .admin(get_work),
    Method::named("miner.submitWork", "Makes a block of some work and the nonce that solves it")
        .takes(&[("workId", HASH), ("nonce", Count)])
        .gives(Object(&[("hash", HASH), ("height", Count), ("head", Bool)]))
        .admin(|node, params| {
            let (template, header) = solved(node, &params)?;
            let is_head = node.chain.miner.submit_work(&template, header)?;
            reply(json!({"hash": header.hash(), "height": header.height, "head": is_head}))
        }),
    // Either a whole envelope, or the id of some work and a nonce that nearly solves it.
    Method::named("miner.submitShare", "Submits a share's CBOR, or a work id with a nonce, and gives the share's id")
        .takes(&[("share", BYTES), ("nonce", Maybe(&Count))])
        .gives(HASH)
        .task(Access::Token, |node, params| {
            Box::pin(async move {
                let share = match params.get::<Option<u64>>(1)? {
                    Some(_) => Share::of_header(&solved(&node, &params)?.1),
                    None => Share::from_cbor(&params.bytes(0)?)
                        .map_err(|error| Fault::params(format!("not a share: {error}")))?,
                };
                reply(node.chain.journal.submit(animesh_wire::Object::Share(share), None).await?)
            })
        }),
];

fn get_work(node: &Arc<Context>, params: Params) -> Outcome {
    let (id, template) = node.chain.miner.get_work(params.get::<Option<_>>(0)?.unwrap_or(node.chain.miner.coinbase()));
    let bytes = template.fields.hashed_bytes();
    reply(json!({
        "workId": id,
        "header": template.fields,
        "prefix": to_hex(&bytes[..NONCE_AT]),
        "suffix": to_hex(&bytes[NONCE_AT + size_of::<u64>()..]),
        "nonce": template.fields.nonce,
        "target": template.target().highest_hash(),
        "shareTarget": template.share_target().highest_hash(),
        "how": "Count up from `nonce`, or use any from 2^32 to 2^64 - 1. \
                If SHA3-256(prefix, the nonce as 8 big-endian bytes, suffix) is at most `target`, \
                call miner.submitWork [workId, nonce]; if only at most `shareTarget`, miner.submitShare [workId, nonce].",
    }))
}

fn solved(node: &Context, params: &Params) -> Result<(Arc<Template>, Header), Fault> {
    let (template, header) =
        node.chain.miner.templates.solved(params.get(0)?, params.get(1)?).ok_or_else(|| {
            Fault::refused("unknown work: it is too old, or not this node's; call miner.getWork again")
        })?;
    if header.nonce < LEAST_NONCE && !template.share_target().is_met_by(header.hash()) {
        return Err(Fault::refused(
            "too little proof of work: `prefix` and `suffix` hold only for a nonce from 2^32 to 2^64 - 1",
        ));
    }
    Ok((template, header))
}
