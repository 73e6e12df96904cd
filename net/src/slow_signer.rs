//! Signing with SPHINCS+, which takes a core for about a second.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use animesh_guard::TokenBucket;
use animesh_handshake::{Challenge, SecretKey};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use crate::limits::SLOW_SIGNATURES;

/// Makes SPHINCS+ proofs on threads of their own: one at a time for those who dial us, and one for our own dials, so
/// that unauthenticated peers can neither take every core nor keep us from dialling.
pub(crate) struct SlowSigner {
    inbound: Arc<Semaphore>,
    outbound: Arc<Semaphore>,
    inbound_rate: Mutex<TokenBucket>,
}

impl SlowSigner {
    pub(crate) fn new() -> Self {
        Self { inbound: Semaphore::new(1).into(), outbound: Semaphore::new(1).into(), inbound_rate: Mutex::default() }
    }

    pub(crate) async fn sign(
        &self,
        key: Arc<SecretKey>,
        challenge: Challenge,
        dialer: Option<IpAddr>,
    ) -> Option<Vec<u8>> {
        if dialer.is_some_and(|ip| {
            !ip.is_loopback() && self.inbound_rate.lock().take(SLOW_SIGNATURES, 1, Instant::now()).is_err()
        }) {
            return None;
        }
        let permit =
            if dialer.is_some() { &self.inbound } else { &self.outbound }.clone().acquire_owned().await.ok()?;
        let (done, proof) = oneshot::channel();
        // Not the runtime's blocking pool, which a process must wait for before it can exit.
        let thread = std::thread::Builder::new().name("slow-signer".into()).spawn(move || {
            let _ = done.send(challenge.sign(&key));
            drop(permit);
        });
        thread.ok()?;
        proof.await.ok()
    }
}

#[cfg(test)]
mod tests {
    use animesh_handshake::{Aead, Dialer, Exchange};
    use animesh_wire::Hash;

    use super::*;
    use crate::NetConfig;
    use crate::local::LocalNode;

    #[tokio::test]
    async fn inbound_peers_run_out_of_slow_signatures_and_we_do_not() {
        let key = Arc::new(SecretKey::from_seed(&[1; 32]));
        let local = LocalNode::bind(NetConfig::new(key.clone(), 1, Hash::ZERO)).unwrap();
        let (_, exchange) = Exchange::answer(&local.hello, Dialer::new(&local.hello, Aead::preferred()).m1()).unwrap();
        let sign = |dialer| local.slow_signer.sign(key.clone(), exchange.challenge(), dialer);

        let burst = (0..=8).map(|_| sign(Some([192, 0, 2, 1].into())));
        let proofs = futures_util::future::join_all(burst).await;
        assert_eq!(proofs.iter().flatten().count(), 8);
        assert!(sign(Some([127, 0, 0, 1].into())).await.is_some() && sign(None).await.is_some());
    }
}
