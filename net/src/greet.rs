//! The four handshake messages on a link.

use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{Permit, TokenBucket};
use animesh_handshake::{Aead, Authenticated, Challenge, Dialer, Exchange, HandshakeError, SecretKey};
use animesh_wire::limits::MAX_HANDSHAKE_MESSAGE;
use animesh_wire::{DecodeError, NodeId};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use crate::DialFailure;
use crate::limits::SLOW_SIGNATURES;
use crate::link::{End, Inflow, Link, Slot, write};
use crate::local::Local;

/// How long a process that has our key gets to read our proof of it and hang up.
const SAME_KEY_LINGER: Duration = Duration::from_secs(1);

/// A link whose other end has proved who it is.
pub(crate) struct Greeted {
    pub(crate) link: Box<dyn Link>,
    /// What has arrived behind the handshake.
    pub(crate) inflow: Inflow,
    pub(crate) peer: Authenticated,
}

/// The dialer's side, up to M3. The listener hears of no connection until the challenge is signed and sent as M4.
pub(crate) async fn as_dialer(
    local: &Local,
    mut link: Box<dyn Link>,
    expected: Option<NodeId>,
) -> Result<(Greeted, Challenge), DialFailure> {
    let (dialer, mut inflow) = (Dialer::new(&local.hello, Aead::preferred()), Inflow::default());
    let own_dial = local.own_dials.register(dialer.m1());
    write(&mut *link, dialer.m1().to_vec()).await?;
    let exchange = dialer.read_m2(read(&mut *link, &mut inflow).await?)?;
    local.doubt(exchange.claimed_id(), None);
    let challenge = exchange.challenge();
    match exchange.verify(read(&mut *link, &mut inflow).await?, expected) {
        Err(HandshakeError::Ourselves) if !own_dial.reached_our_listener() => {
            // With our M4, its operator can be warned too.
            let m4 = prove(local, challenge, None).await?;
            if write(&mut *link, m4).await.is_ok() {
                let _ = timeout(SAME_KEY_LINGER, read(&mut *link, &mut inflow)).await;
            }
            Err(DialFailure::SameKey)
        }
        peer => Ok((Greeted { link, inflow, peer: peer? }, challenge)),
    }
}

/// The listener's side. It answers even its own id, so that a node that dialled itself gets the proof of it.
pub(crate) async fn as_listener(
    local: &Local,
    mut link: Box<dyn Link>,
    from: IpAddr,
    seat: &Permit,
) -> Result<Greeted, DialFailure> {
    let mut inflow = Inflow::small();
    let m1 = read(&mut *link, &mut inflow).await?;
    let turn = local.door.turn(seat).await;
    let (mut reply, exchange) = Exchange::answer(&local.hello, m1)?;
    if exchange.claimed_id() == local.hello.node_id {
        local.own_dials.note_received(m1);
    }
    local.doubt(exchange.claimed_id(), None);
    // A slow signature has a line of its own.
    let turn = turn.filter(|_| !local.config.key.signs_slowly());
    reply.extend(prove(local, exchange.challenge(), Some(from)).await?);
    drop(turn);
    write(&mut *link, reply).await?;
    match exchange.verify(read(&mut *link, &mut inflow).await?, None) {
        // A node that has dialled itself sends no M4.
        Err(HandshakeError::Ourselves) => Err(DialFailure::SameKey),
        peer => Ok(Greeted { link, inflow, peer: peer? }),
    }
}

/// Our M3 for a `dialer`, or our M4.
pub(crate) async fn prove(local: &Local, challenge: Challenge, dialer: Option<IpAddr>) -> Result<Vec<u8>, DialFailure> {
    let key = &local.config.key;
    if !key.signs_slowly() {
        return Ok(challenge.sign(key));
    }
    let proof = local.slow_signer.sign(key.clone(), challenge, dialer).await;
    proof.ok_or_else(|| DialFailure::Unreachable("too many handshakes are waiting for our slow signature".into()))
}

async fn read<'a>(link: &mut dyn Link, inflow: &'a mut Inflow) -> Result<&'a [u8], End> {
    let length = poll_fn(|cx| inflow.poll_record(cx, link, Slot::CONTROL, MAX_HANDSHAKE_MESSAGE)).await?;
    Ok(inflow.take(length))
}

impl From<End> for DialFailure {
    fn from(end: End) -> Self {
        match end {
            End::TooLong { length: found, limit } => {
                HandshakeError::from(DecodeError::TooLarge { what: "its stated length", found, limit }).into()
            }
            end => Self::Unreachable(end.to_string()),
        }
    }
}

/// Makes SPHINCS+ proofs on threads of their own: one at a time for those who dial us, and one for our own dials, so
/// that strangers can neither take every core nor keep us from dialling.
pub(crate) struct SlowSigner {
    inbound: Arc<Semaphore>,
    outbound: Arc<Semaphore>,
    strangers: Mutex<TokenBucket>,
}

impl SlowSigner {
    pub(crate) fn new() -> Self {
        Self { inbound: Semaphore::new(1).into(), outbound: Semaphore::new(1).into(), strangers: Mutex::default() }
    }

    async fn sign(&self, key: Arc<SecretKey>, challenge: Challenge, dialer: Option<IpAddr>) -> Option<Vec<u8>> {
        if dialer.is_some_and(|ip| {
            !ip.is_loopback() && self.strangers.lock().take(SLOW_SIGNATURES, 1, Instant::now()).is_err()
        }) {
            return None;
        }
        let turn = if dialer.is_some() { &self.inbound } else { &self.outbound }.clone().acquire_owned().await.ok()?;
        let (done, proof) = oneshot::channel();
        // Not the runtime's blocking pool, which a process must wait for before it can exit.
        let thread = std::thread::Builder::new().name("slow-signer".into()).spawn(move || {
            let _ = done.send(challenge.sign(&key));
            drop(turn);
        });
        thread.ok()?;
        proof.await.ok()
    }
}

#[cfg(test)]
mod tests {
    use animesh_wire::Hash;

    use super::*;
    use crate::NetConfig;

    #[tokio::test]
    async fn strangers_run_out_of_slow_signatures_and_we_do_not() {
        let key = Arc::new(SecretKey::from_seed(&[1; 32]));
        let local = Local::bind(NetConfig::new(key.clone(), 1, Hash::ZERO)).unwrap();
        let (_, exchange) = Exchange::answer(&local.hello, Dialer::new(&local.hello, Aead::preferred()).m1()).unwrap();
        let sign = |dialer| local.slow_signer.sign(key.clone(), exchange.challenge(), dialer);

        let burst = (0..=8).map(|_| sign(Some([192, 0, 2, 1].into())));
        let proofs = futures_util::future::join_all(burst).await;
        assert_eq!(proofs.iter().flatten().count(), 8);
        assert!(sign(Some([127, 0, 0, 1].into())).await.is_some() && sign(None).await.is_some());
    }
}
