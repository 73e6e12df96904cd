//! `tx.*` and `mempool.*`: transactions, and the pool that they wait in.

use animesh_wire::{Tx, to_hex};
use serde_json::{Value, json};

use super::guard::Access;
use super::method::{Fault, Method, reply};
use super::shape::*;

/// Calls of this method that follow one another in a batch run side by side, and share a commit.
pub(super) const SEND: &str = "tx.sendRawTransaction";

const TX: Shape = Object(&[
    ("hash", HASH),
    ("size", Count),
    ("chainId", Count),
    ("from", ADDRESS),
    ("to", Maybe(&ADDRESS)),
    ("nonce", Count),
    ("gas", Count),
    ("fee", AMOUNT),
    ("value", AMOUNT),
    ("payload", BYTES),
    ("sigAlg", Count),
    ("pubkey", BYTES),
    ("signature", BYTES),
]);

pub(super) const METHODS: &[Method] = &[
    Method::named(SEND, "Submits a signed transaction's CBOR, and gives its hash once it is on disk")
        .takes(&[("rawTx", BYTES)])
        .gives(HASH)
        .task(Access::Open, |node, params| {
            Box::pin(async move {
                let tx = Tx::from_cbor(&params.bytes(0)?)
                    .map_err(|error| Fault::params(format!("not a transaction: {error}")))?;
                let turn = params.caller.seat.submitter(tx.size() as usize).await;
                reply(node.submit_in_turn(animesh_wire::Object::Tx(tx), turn).await?)
            })
        }),
    Method::named("tx.getStatus", "Whether a transaction is pending or mined")
        .takes(&[("hash", HASH)])
        .gives(Object(&[("status", Word(&["unknown", "pending", "mined"])), ("height", Maybe(&Count))]))
        .open(|node, params| reply(node.tx_status(params.get(0)?)?)),
    Method::named("tx.getTransactionByHash", "A transaction of the pool or of a block")
        .takes(&[("hash", HASH)])
        .gives(Maybe(&TX))
        .open(|node, params| reply(node.chain.tx(params.get(0)?)?.as_ref().map(describe))),
    Method::named("mempool.getStats", "How full the pool is")
        .gives(Object(&[("count", Count), ("bytes", Count), ("capacity", Count), ("shares", Count)]))
        .open(|node, _| {
            let pool = node.chain.pool_stats();
            reply(json!({"count": pool.count, "bytes": pool.bytes, "capacity": pool.capacity, "shares": pool.shares}))
        }),
    Method::named("mempool.getPending", "The hashes of the pool's transactions")
        .gives(List(&HASH))
        .open(|node, _| reply(node.chain.pending_txs())),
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
