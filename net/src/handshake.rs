//! The four handshake messages on a link.

use std::future::poll_fn;
use std::net::IpAddr;
use std::time::Duration;

use animesh_guard::Permit;
use animesh_handshake::{Aead, Authenticated, Challenge, Dialer, Exchange, HandshakeError};
use animesh_wire::limits::MAX_HANDSHAKE_MESSAGE;
use animesh_wire::{DecodeError, NodeId};
use tokio::time::timeout;

use crate::DialFailure;
use crate::link::{Link, RecvBuffer, StreamError, StreamIndex, write};
use crate::local::LocalNode;

/// How long a process that has our key gets to read our proof of it and hang up.
const SAME_KEY_LINGER: Duration = Duration::from_secs(1);

/// A link whose other end has proved who it is.
pub(crate) struct Secured {
    pub(crate) link: Box<dyn Link>,
    /// What has arrived behind the handshake.
    pub(crate) input: RecvBuffer,
    pub(crate) peer: Authenticated,
}

/// The dialer's side, up to M3. The listener hears of no connection until the challenge is signed and sent as M4.
pub(crate) async fn as_dialer(
    local: &LocalNode,
    mut link: Box<dyn Link>,
    expected: Option<NodeId>,
) -> Result<(Secured, Challenge), DialFailure> {
    let (dialer, mut input) = (Dialer::new(&local.hello, Aead::preferred()), RecvBuffer::default());
    let own_dial = local.own_dials.register(dialer.m1());
    write(&mut *link, dialer.m1().to_vec()).await?;
    let exchange = dialer.read_m2(read(&mut *link, &mut input).await?)?;
    local.probe_liveness(exchange.claimed_id(), None);
    let challenge = exchange.challenge();
    match exchange.verify(read(&mut *link, &mut input).await?, expected) {
        Err(HandshakeError::Ourselves) if !own_dial.reached_our_listener() => {
            // With our M4, its operator can be warned too.
            let m4 = prove(local, challenge, None).await?;
            if write(&mut *link, m4).await.is_ok() {
                let _ = timeout(SAME_KEY_LINGER, read(&mut *link, &mut input)).await;
            }
            Err(DialFailure::SameKey)
        }
        peer => Ok((Secured { link, input, peer: peer? }, challenge)),
    }
}

/// The listener's side. It answers even its own id, so that a node that dialled itself gets the proof of it.
pub(crate) async fn as_listener(
    local: &LocalNode,
    mut link: Box<dyn Link>,
    from: IpAddr,
    permit: &Permit,
) -> Result<Secured, DialFailure> {
    let mut input = RecvBuffer::small();
    let m1 = read(&mut *link, &mut input).await?;
    let signing = local.admission.signing_permit(permit).await;
    let (mut reply, exchange) = Exchange::answer(&local.hello, m1)?;
    if exchange.claimed_id() == local.hello.node_id {
        local.own_dials.mark_received(m1);
    }
    local.probe_liveness(exchange.claimed_id(), None);
    // A slow signature has a queue of its own.
    let signing = signing.filter(|_| !local.config.key.signs_slowly());
    reply.extend(prove(local, exchange.challenge(), Some(from)).await?);
    drop(signing);
    write(&mut *link, reply).await?;
    match exchange.verify(read(&mut *link, &mut input).await?, None) {
        // A node that has dialled itself sends no M4.
        Err(HandshakeError::Ourselves) => Err(DialFailure::SameKey),
        peer => Ok(Secured { link, input, peer: peer? }),
    }
}

/// Our M3 for a `dialer`, or our M4.
pub(crate) async fn prove(
    local: &LocalNode,
    challenge: Challenge,
    dialer: Option<IpAddr>,
) -> Result<Vec<u8>, DialFailure> {
    let key = &local.config.key;
    if !key.signs_slowly() {
        return Ok(challenge.sign(key));
    }
    let proof = local.slow_signer.sign(key.clone(), challenge, dialer).await;
    proof.ok_or_else(|| DialFailure::Unreachable("too many handshakes are waiting for our slow signature".into()))
}

async fn read<'a>(link: &mut dyn Link, input: &'a mut RecvBuffer) -> Result<&'a [u8], StreamError> {
    let length = poll_fn(|cx| input.poll_record(cx, link, StreamIndex::CONTROL, MAX_HANDSHAKE_MESSAGE)).await?;
    Ok(input.take(length))
}

impl From<StreamError> for DialFailure {
    fn from(end: StreamError) -> Self {
        match end {
            StreamError::TooLong { length: found, limit } => {
                HandshakeError::from(DecodeError::TooLarge { what: "its stated length", found, limit }).into()
            }
            end => Self::Unreachable(end.to_string()),
        }
    }
}
