//! Two agents swap their cards through a mailbox server, by a short spoken code.

use std::time::Duration;

use animesh_mailbox::{PairError, Pairing};

use crate::card::Card;

/// How long a code is good for.
pub const TIME_TO_READ_OUT: Duration = Duration::from_secs(10 * 60);
/// Whoever gave us a code is waiting already, so a long silence means that its number is wrong.
pub const TIME_TO_JOIN: Duration = Duration::from_secs(20);

/// Sends our card, and gives the other side's.
pub async fn swap_cards(pairing: &mut Pairing, ours: &Card, timeout: Duration) -> Result<Card, PairError> {
    let read = |bytes: &[u8]| match serde_json::from_slice::<Card>(bytes) {
        Ok(card) if card.identity() == ours.identity() => Err(format!("it is {}'s own card", ours.name())),
        read => read.map_err(|why| format!("it is not a card: {why}")),
    };
    pairing.swap(serde_json::json!(ours).to_string().as_bytes(), timeout, read).await
}
