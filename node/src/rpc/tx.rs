//! `tx.*` and `mempool.*`: transactions, and the pool that they wait in.

use animesh_wire::{Object, Tx};
use serde_json::{Value, json};

use super::call::{Fault, Method, reply, to_hex};
use super::guard::Access;

/// Calls of this method that follow one another in a batch run side by side, and share a commit.
pub(super) const SEND: &str = "tx.sendRawTransaction";

pub(super) const METHODS: &[Method] = &[
    Method::task(SEND, &["rawTx"], Access::Open, |node, params| {
        Box::pin(async move {
            let tx = Tx::from_cbor(&params.bytes(0)?)
                .map_err(|error| Fault::params(format!("not a transaction: {error}")))?;
            reply(node.submit(Object::Tx(tx)).await?)
        })
    }),
    Method::open("tx.getStatus", &["hash"], |node, params| reply(node.tx_status(params.get(0)?)?)),
    Method::open("tx.getTransactionByHash", &["hash"], |node, params| {
        reply(node.chain.tx(params.get(0)?)?.as_ref().map(describe))
    }),
    Method::open("mempool.getStats", &[], |node, _| {
        let pool = node.chain.pool_stats();
        reply(json!({"count": pool.count, "bytes": pool.bytes, "capacity": pool.capacity, "shares": pool.shares}))
    }),
    Method::open("mempool.getPending", &[], |node, _| reply(node.chain.pending_txs())),
];

fn describe(tx: &Tx) -> Value {
    json!({
        "hash": tx.hash(),
        "size": tx.size(),
        "chainId": tx.chain_id,
        "from": tx.from,
        "to": tx.to,
        "nonce": tx.nonce,
        "gas": tx.gas,
        "fee": tx.fee,
        "value": tx.value,
        "payload": to_hex(&tx.payload),
        "sigAlg": tx.sig_alg(),
        "pubkey": to_hex(tx.public_key()),
        "signature": to_hex(tx.signature()),
    })
}
