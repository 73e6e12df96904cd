//! `tx.*` and `mempool.*`: transactions, and the pool that they wait in.

use animesh_wire::{Address, Tx, to_hex};
use serde_json::{Value, json};

use super::guard::Access;
use super::method::{Fault, Method, reply};
use super::shape::*;
use crate::context::Context;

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
                reply(node.chain.journal.submit(animesh_wire::Object::Tx(tx), turn).await?)
            })
        }),
    Method::named("tx.getStatus", "Whether a transaction is pending or mined, and why a pending one is delayed")
        .takes(&[("hash", HASH)])
        .gives(Object(&[
            ("status", Word(&["unknown", "pending", "mined"])),
            ("height", Maybe(&Count)),
            ("reason", Maybe(&Text)),
        ]))
        .open(|node, params| {
            let (hash, mut answer) = (params.get(0)?, reply(node.chain.tx_status(params.get(0)?)?)?);
            if let Some(delay) = node.chain.chain().tx_delay(hash).filter(|_| answer["status"] == "pending") {
                answer["reason"] = delay.to_string().into();
            }
            Ok(answer)
        }),
    Method::named(
        "tx.checkSender",
        "Why the node may not know an account's next nonce, and what its owner should know",
    )
    .takes(&[("address", ADDRESS)])
    .gives(Object(&[("behind", Maybe(&Text)), ("warnings", List(&Text))]))
    .open(|node, params| Ok(check_sender(node, params.get(0)?))),
    Method::named("tx.getTransactionByHash", "A transaction that is pending or in a block")
        .takes(&[("hash", HASH)])
        .gives(Maybe(&TX))
        .open(|node, params| reply(node.chain.chain().tx(params.get(0)?)?.as_ref().map(describe))),
    Method::named("mempool.getStats", "How full the pool is")
        .gives(Object(&[("count", Count), ("bytes", Count), ("capacity", Count), ("shares", Count)]))
        .open(|node, _| {
            let pool = node.chain.chain().pool_stats();
            reply(json!({"count": pool.count, "bytes": pool.bytes, "capacity": pool.capacity, "shares": pool.shares}))
        }),
    Method::named("mempool.getPending", "The hashes of the pool's transactions")
        .gives(List(&HASH))
        .open(|node, _| reply(node.chain.chain().pending_txs())),
];

fn check_sender(node: &Context, address: Address) -> Value {
    let (mut behind, mut warnings) = (None, Vec::new());
    match node.chain.readiness() {
        Err(why) if why.is_behind => behind = Some(why.reason),
        Err(why) => warnings.push(format!("the node is cut off from its network: {}", why.reason)),
        Ok(()) if node.chain.misses_former_peers() => warnings.push(
            "the node has not caught up with any of its former peers since it started, so it may be behind".into(),
        ),
        Ok(()) => {}
    }
    let delayed = node.chain.chain().delayed_txs(address);
    if let Some((nonce, hash, delay)) = delayed.first() {
        let delay = delay.map_or("it is back in the mempool".into(), |delay| delay.to_string());
        let more = if delayed.len() > 1 { format!(" (and {} after it)", delayed.len() - 1) } else { String::new() };
        warnings.push(format!(
            "the account's transaction {hash}{more}, with nonce {nonce}, is still pending, and will be paid too unless \
             it is replaced: {delay}"
        ));
    }
    json!({"behind": behind, "warnings": warnings})
}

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
