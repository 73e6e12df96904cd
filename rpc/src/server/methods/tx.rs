//! `tx.*` and `mempool.*`: transactions, and the mempool that they wait in.

use animesh_fullnode::TxStatus;
use animesh_wire::{Object, Tx};

use crate::api::*;
use crate::server::handler::{Call, Handler, blocking, task};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(async |node, SendRawTransaction { raw_tx }| {
            let (chain, tx) = (node.chain()?, parse(raw_tx)?);
            let permit = node.caller.connection.submit_permit(tx.size() as usize).await;
            Ok(chain.journal.submit(Object::Tx(tx), permit).await?)
        }),
        blocking(|node, GetTxStatus { hash }| {
            let status = node.chain()?.tx_status(hash)?;
            let delay = node.chain()?.chain().tx_delay(hash).filter(|_| status == TxStatus::Pending);
            Ok(TxReport { status, reason: delay.map(|delay| delay.to_string()) })
        }),
        blocking(check_sender),
        blocking(|node, GetTransaction { hash }| Ok(node.chain()?.chain().tx(hash)?.map(describe))),
        blocking(|node, GetMempoolStats {}| node.mempool_info()),
        blocking(|node, GetPendingTxs {}| Ok(node.chain()?.chain().pending_txs())),
    ]
}

pub(super) fn parse(raw_tx: Hex) -> CallResult<Tx> {
    Tx::from_cbor(&raw_tx.decode_param("rawTx")?).map_err(|why| RpcError::params(format!("not a transaction: {why}")))
}

fn check_sender(node: &Call, CheckSender { address }: CheckSender) -> CallResult<SenderReport> {
    let (mut behind, mut warnings) = (None, Vec::new());
    match node.chain()?.readiness() {
        Err(why) if why.is_behind => behind = Some(why.reason),
        Err(why) => warnings.push(format!("the node is cut off from its network: {}", why.reason)),
        Ok(()) if node.chain()?.misses_former_peers() => warnings.push(
            "the node has not caught up with any of its former peers since it started, so it may be behind".into(),
        ),
        Ok(()) => {}
    }
    let delayed = node.chain()?.chain().delayed_txs(address);
    if let Some((nonce, hash, delay)) = delayed.first() {
        let delay = delay.map_or("it is back in the mempool".into(), |delay| delay.to_string());
        let more = if delayed.len() > 1 { format!(" (and {} after it)", delayed.len() - 1) } else { String::new() };
        warnings.push(format!(
            "the account's transaction {hash}{more}, with nonce {nonce}, is still pending, and will be paid too unless \
             it is replaced: {delay}"
        ));
    }
    Ok(SenderReport { behind, warnings })
}

fn describe(tx: Tx) -> TxInfo {
    let [payload, pubkey, signature] = [&tx.payload[..], tx.public_key(), tx.signature()].map(Hex::encode);
    let (payment, sig_alg) = (Payment::from(&tx), tx.sig_alg());
    TxInfo { payment, chain_id: tx.chain_id, gas: tx.gas, payload, sig_alg, pubkey, signature }
}
