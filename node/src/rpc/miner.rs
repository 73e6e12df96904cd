//! `miner.*`: mining on demand, and work for miners outside the node.

use std::sync::Arc;

use animesh_chain::Template;
use animesh_wire::{Header, Object, Share};
use serde_json::json;

use super::call::{Fault, Method, Outcome, Params, reply, to_hex};
use super::guard::Access;
use crate::engine::Engine;

pub(super) const METHODS: &[Method] = &[
    Method::task("miner.mine", &["count", "coinbase"], Access::Token, |node, params| {
        Box::pin(async move {
            let (count, coinbase) = (params.get::<Option<_>>(0)?, params.get::<Option<_>>(1)?);
            reply(node.mine(count.unwrap_or(1), coinbase.unwrap_or(node.coinbase())).await?)
        })
    }),
    Method::admin("miner.getWork", &["coinbase"], get_work),
    Method::admin("miner.submitWork", &["workId", "nonce"], |node, params| {
        let (template, header) = solved(node, &params)?;
        let is_head = node.accept_work(&template, header)?;
        reply(json!({"hash": header.hash(), "height": header.height, "head": is_head}))
    }),
    // Either a whole envelope, or the id of some work and a nonce that nearly solves it.
    Method::task("miner.submitShare", &["share", "nonce"], Access::Token, |node, params| {
        Box::pin(async move {
            let share = match params.get::<Option<u64>>(1)? {
                Some(_) => Share::of_header(&solved(&node, &params)?.1),
                None => Share::from_cbor(&params.bytes(0)?)
                    .map_err(|error| Fault::params(format!("not a share: {error}")))?,
            };
            reply(node.submit(Object::Share(share)).await?)
        })
    }),
];

fn get_work(node: &Arc<Engine>, params: Params) -> Outcome {
    // The nonce is a header's first field. From 2^32 on, CBOR writes it as eight big-endian bytes, which start here.
    const NONCE_AT: usize = 8;
    let (id, template) = node.hand_out_work(params.get::<Option<_>>(0)?.unwrap_or(node.coinbase()));
    let bytes = template.fields.hashed_bytes();
    reply(json!({
        "workId": id,
        "header": template.fields,
        "prefix": to_hex(&bytes[..NONCE_AT]),
        "suffix": to_hex(&bytes[NONCE_AT + size_of::<u64>()..]),
        "nonce": template.fields.nonce,
        "target": template.target().highest_hash(),
        "shareTarget": template.share_target().highest_hash(),
        "how": "Count up from `nonce`. If SHA3-256(prefix, the nonce as 8 big-endian bytes, suffix) is at most `target`, \
                call miner.submitWork [workId, nonce]; if only at most `shareTarget`, miner.submitShare [workId, nonce].",
    }))
}

fn solved(node: &Engine, params: &Params) -> Result<(Arc<Template>, Header), Fault> {
    node.solved_work(params.get(0)?, params.get(1)?)
        .ok_or_else(|| Fault::refused("unknown work: it is too old, or not this node's; call miner.getWork again"))
}
