//! A devnet's payments. They keep to `dev8` and `dev9`, so the other accounts change only when the user says so.

use std::time::Duration;

use animesh::{Amount, Error, Node, dev_key};
use bytes::Bytes;
use tokio::time::MissedTickBehavior;

use animesh_wallet::Payer;

/// Sends `rate` payments a second for ever: one way through the first node, and back through the last.
pub async fn send(nodes: &[Node], rate: u64) {
    let ([first, ..], [.., last], 1..) = (nodes, nodes, rate) else { return std::future::pending().await };
    let [mut one, mut other] =
        [(8, first), (9, last)].map(|(account, node)| (Payer::new(dev_key(account), node.network().chain_id, 0), node));
    let mut ticks = tokio::time::interval(Duration::from_secs(1) / rate as u32);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let (payer, node) = &mut one;
        let pay = async {
            payer.nonce = node.next_nonce(payer.address())?;
            node.submit_tx(payer.sign(Some(other.0.address()), Amount::ANM, Bytes::new(), None)).await?;
            Ok::<_, Error>(())
        };
        // The user may be spending from the same account.
        if let Err(error) = pay.await {
            tracing::debug!("skipped a payment: {error}");
        }
        std::mem::swap(&mut one, &mut other);
    }
}
