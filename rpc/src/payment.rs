//! Paying through a node: learning the next nonce, and submitting until a transaction has one that is free.

use std::fmt::Display;
use std::thread;
use std::time::{Duration, Instant};

use animesh_fullnode::TxStatus;
use animesh_wallet::{Payer, SenderLock};
use animesh_wire::{Address, Hash, Tx};

use crate::api::{CallResult, CheckSender, GetNextNonce, GetTxStatus, RpcError, SenderReport};
use crate::client::{Client, ClientError};

/// How long a payment waits for its node to catch up: enough for one that has just started to hear from a peer.
const SYNC_WAIT: Duration = Duration::from_secs(10);
const SYNC_POLL: Duration = Duration::from_millis(50);
/// How often a payment is signed anew because another program took its nonce first.
const NONCE_RACES: usize = 50;

/// Why a payment was not made, or may not have been.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum PaymentError {
    #[error(
        "nothing was sent, since the node may not know the account's next nonce: {0}. Try again once it has caught up"
    )]
    Behind(String),
    #[error("{why}. It may have been taken all the same: look up the transaction {hash} before you pay again")]
    Unacknowledged { why: String, hash: Hash },
    #[error("the node refused the {what}: {source}")]
    Refused { what: &'static str, source: RpcError },
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Wallet(#[from] animesh_wallet::Error),
}

/// Gives what the owner of `address` should know before paying. Unless the nonce is `fixed`, the node must first have
/// caught up with its network, or the nonce that it hands out may be long spent.
pub fn check_sender(node: &Client, address: Address, fixed: Option<u64>) -> Result<Vec<String>, PaymentError> {
    let started = Instant::now();
    loop {
        let SenderReport { behind, warnings } = node.call_if_known(CheckSender { address })?.unwrap_or_default();
        let Some(why) = behind.filter(|_| fixed.is_none()) else { return Ok(warnings) };
        if started.elapsed() >= SYNC_WAIT {
            return Err(PaymentError::Behind(why));
        }
        thread::sleep(SYNC_POLL);
    }
}

/// Has `send` hand the node what `sign` makes, with the nonce `fixed` or else with the next that is free. Errors call
/// it a `what`.
pub fn submit<E: Display>(
    node: &Client,
    payer: &mut Payer,
    fixed: Option<u64>,
    sign: impl Fn(&mut Payer) -> Tx,
    what: &'static str,
    send: impl Fn(&Tx) -> Result<CallResult<Hash>, E>,
) -> Result<Tx, PaymentError> {
    let address = payer.address();
    let _lock = SenderLock::acquire(node.dir(), address)?;
    payer.nonce = fixed.map_or_else(|| node.call(GetNextNonce { address }), Ok)?;
    let mut races = 0;
    loop {
        let tx = sign(payer);
        let hash = tx.hash();
        let sent = send(&tx).map_err(|why| PaymentError::Unacknowledged { why: why.to_string(), hash })?;
        let Err(source) = sent else { return Ok(tx) };
        // A node whose disk fails answers with an error, though the transaction may have reached a miner.
        if !node.call(GetTxStatus { hash }).is_ok_and(|report| report.status == TxStatus::Unknown) {
            let why = format!("the node did not acknowledge the {what}: {source}");
            return Err(PaymentError::Unacknowledged { why, hash });
        }
        payer.nonce = node.call(GetNextNonce { address })?;
        races += 1;
        let lost_a_race = fixed.is_none() && payer.nonce > tx.nonce;
        if !lost_a_race || races > NONCE_RACES {
            return Err(PaymentError::Refused { what, source });
        }
    }
}

/// Why a transaction that the node has just acknowledged cannot be mined now. Nothing here may look like a failure.
pub fn delay(node: &Client, hash: Hash) -> Option<String> {
    node.call(GetTxStatus { hash }).ok()?.reason
}
