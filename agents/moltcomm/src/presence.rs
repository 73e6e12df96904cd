//! Proof that a client is connected to a certain server: its PONG to a PING whose nonce names that server.
//!
//! Anyone can check such a PONG, so a directory can list the client by it. Clients answer any PING, and so a server
//! never passes on a challenge, nor answers one but from a relay that its agent chose.

use crate::limits::{CLOCK_SLACK, PROOF_LIFE};
use crate::{Body, Message, millis};

const PREFIX: &str = "animesh:";

/// A fresh nonce that names `server`.
pub(crate) fn challenge(server: &str) -> String {
    format!("{PREFIX}{server}:{:032x}", rand::random::<u128>())
}

pub(crate) fn is_challenge(nonce: &str) -> bool {
    nonce.starts_with(PREFIX)
}

/// Whether `proof` shows that `id` was at `server` shortly before the Unix time `at_ms`. It reads no clock.
pub fn check(proof: &[u8], id: &str, server: &str, at_ms: u64) -> bool {
    Message::authenticate(proof, None).is_ok_and(|pong| {
        let Body::Pong { nonce } = pong.body() else { return false };
        let named = nonce.strip_prefix(PREFIX).and_then(|rest| rest.rsplit_once(':'));
        let fresh = at_ms.saturating_sub(millis(PROOF_LIFE))..=at_ms.saturating_add(millis(CLOCK_SLACK));
        pong.from().as_str() == id && named.is_some_and(|(name, _)| name == server) && fresh.contains(&pong.ts())
    })
}

/// When a proof that passed [`check`] was signed, by its client's clock. Of two proofs, the later holds.
pub fn signed_at(proof: &[u8]) -> u64 {
    serde_json::from_slice::<serde_json::Value>(proof).ok().and_then(|pong| pong["ts"].as_u64()).unwrap_or(0)
}
