//! What a payer must learn from its node before it signs.

use std::thread;
use std::time::{Duration, Instant};

use animesh::{Address, SecretKey};
use animesh_wallet::Payer;
use serde::Deserialize;
use serde_json::json;

use super::client::Client;
use super::failure::{Result, fail};
use super::output;

/// How long a payment waits for its node to catch up: enough for one that has just started to hear from a peer.
const SYNC_WAIT: Duration = Duration::from_secs(10);
const SYNC_POLL: Duration = Duration::from_millis(50);

/// Learns the chain id from `node`, and the next nonce unless that is `fixed`. Tells the user what [`check_sender`] finds.
pub fn payer(node: &Client, key: SecretKey, fixed: Option<u64>) -> Result<Payer> {
    check_sender(node, key.address(), fixed)?.into_iter().for_each(output::warn);
    let nonce = fixed.map_or_else(|| next_nonce(node, key.address()), Ok)?;
    Ok(Payer::new(key, node.call("chain.getChainId", json!([]))?, nonce))
}

/// Gives what the owner of `address` should know before paying. Unless the nonce is `fixed`, the node must first have
/// caught up with its network, or the nonce that it hands out may be long spent.
pub fn check_sender(node: &Client, address: Address, fixed: Option<u64>) -> Result<Vec<String>> {
    #[derive(Default, Deserialize)]
    struct Checked {
        behind: Option<String>,
        warnings: Vec<String>,
    }
    let started = Instant::now();
    loop {
        // A node of an earlier release does not have the method.
        let Checked { behind, warnings } = node.ask("tx.checkSender", json!([address]))?.unwrap_or_default();
        let Some(why) = behind.filter(|_| fixed.is_none()) else { return Ok(warnings) };
        if started.elapsed() >= SYNC_WAIT {
            fail!(
                "nothing was sent, since the node may not know the account's next nonce: {why}. Try again once it has \
                 caught up; `tx send` and `blob put` do not wait if given --nonce"
            );
        }
        thread::sleep(SYNC_POLL);
    }
}

/// The nonce that follows those of the account's mined and pending transactions.
pub fn next_nonce(node: &Client, address: Address) -> Result<u64> {
    node.call("state.getNextNonce", json!([address]))
}
