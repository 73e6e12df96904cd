//! `miner.*`: mining on demand, and work for miners outside the node.

use std::sync::Arc;

use animesh_chain::Template;
use animesh_wire::{Hash, Header, Object, Share};

use crate::api::*;
use crate::server::handler::{Call, Handler, blocking, task};

/// From this nonce on, CBOR writes one as eight big-endian bytes.
const LEAST_NONCE: u64 = 1 << 32;
/// Where those bytes start. The nonce is a header's first field.
const NONCE_AT: usize = 8;

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(async |node, Mine { count, coinbase }| {
            Ok(node.chain()?.miner.mine(count.unwrap_or(1), coinbase.unwrap_or(node.chain()?.miner.coinbase())).await?)
        }),
        blocking(get_work),
        blocking(|node, SubmitWork { work_id, nonce }| {
            let (template, header) = solved(node, work_id, nonce)?;
            let head = node.chain()?.miner.submit_work(&template, header)?;
            Ok(AcceptedBlock { hash: header.hash(), height: header.height, head })
        }),
        task(async |node, SubmitShare { share, nonce }| {
            let chain = node.chain()?;
            let share = match nonce {
                Some(nonce) => {
                    let work_id = share.0.parse().map_err(|why| RpcError::param("share", why))?;
                    Share::of_header(&solved(&node, work_id, nonce)?.1)
                }
                None => Share::from_cbor(&share.decode_param("share")?)
                    .map_err(|why| RpcError::params(format!("not a share: {why}")))?,
            };
            Ok(chain.journal.submit(Object::Share(share), None).await?)
        }),
    ]
}

fn get_work(node: &Call, GetWork { coinbase }: GetWork) -> CallResult<Work> {
    let (work_id, template) = node.chain()?.miner.get_work(coinbase.unwrap_or(node.chain()?.miner.coinbase()));
    let bytes = template.fields.hashed_bytes();
    Ok(Work {
        work_id,
        header: template.fields,
        prefix: Hex::encode(&bytes[..NONCE_AT]),
        suffix: Hex::encode(&bytes[NONCE_AT + size_of::<u64>()..]),
        nonce: template.fields.nonce,
        target: template.target().highest_hash(),
        share_target: template.share_target().highest_hash(),
        how: "Count up from `nonce`, or use any from 2^32 to 2^64 - 1. \
              If SHA3-256(prefix, the nonce as 8 big-endian bytes, suffix) is at most `target`, \
              call miner.submitWork [workId, nonce]; if only at most `shareTarget`, miner.submitShare [workId, nonce]."
            .into(),
    })
}

fn solved(node: &Call, work_id: Hash, nonce: u64) -> CallResult<(Arc<Template>, Header)> {
    let unknown = || RpcError::refused("unknown work: it is too old, or not this node's; call miner.getWork again");
    let (template, header) = node.chain()?.miner.templates.solved(work_id, nonce).ok_or_else(unknown)?;
    if header.nonce < LEAST_NONCE && !template.share_target().is_met_by(header.hash()) {
        return Err(RpcError::refused(
            "too little proof of work: `prefix` and `suffix` hold only for a nonce from 2^32 to 2^64 - 1",
        ));
    }
    Ok((template, header))
}
