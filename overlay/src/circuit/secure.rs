//! One path, encrypted: the four handshake messages in a cell each, then a sealed frame in each cell.
//!
//! A relay that changes, drops, repeats or reorders a cell makes the next frame fail to open, which ends the path.

use std::sync::Arc;

use animesh_handshake::{Aead, Challenge, Dialer, Exchange, Keys, LENGTH_PREFIX, Opener, Sealer};
use animesh_wire::limits::HANDSHAKE_TIMEOUT;
use animesh_wire::{Features, Hello, NodeId, Topic, Version};
use bytes::BytesMut;
use tokio::time::timeout;

use super::window::Frame;
use crate::driver::{Driver, PathEnd};
use crate::limits::FIND_WAIT;
use crate::record::Key;

/// Paths that one dial tries.
const ATTEMPTS: usize = 4;

/// A path for a circuit, with the number of data frames that the other end has received.
pub(super) type Resumption = (SecurePath, u64);

pub(super) struct SecurePath {
    end: PathEnd,
    sealer: Sealer,
    opener: Opener,
    buffer: Vec<u8>,
    /// Whether it passes through other nodes. Only its initiator knows.
    pub(super) is_relayed: bool,
    /// Whether both HELLOs have the named streams feature, so that the first frame names the protocol.
    pub(super) is_named: bool,
    /// Whether each of its hops holds a wide window. The responder knows from the OPEN, and the initiator from it.
    pub(super) is_wide: bool,
}

/// A circuit's HELLO names the network by its genesis, in place of a policy. That keeps its proof from being of any
/// use on a connection, where the policy must match.
fn hello(Driver { config, .. }: &Driver, is_named: bool) -> Hello {
    Hello {
        version: Version::CURRENT,
        node_id: config.key.node_id(),
        chain_id: config.chain_id,
        alg_policy_root: config.genesis,
        features: if is_named { Features::NAMED_STREAMS } else { Features::NONE },
    }
}

async fn prove(end: &PathEnd, challenge: Challenge) -> Option<()> {
    end.send(&end.driver.work(move |config| challenge.sign(&config.key)).await?);
    Some(())
}

impl SecurePath {
    fn new(end: PathEnd, keys: &Keys, is_relayed: bool, is_named: bool) -> Self {
        Self {
            end,
            sealer: keys.sealer(0),
            opener: keys.opener(0),
            buffer: Vec::new(),
            is_relayed,
            is_named,
            is_wide: false,
        }
    }

    pub(super) fn widen(&mut self) {
        self.is_wide = true;
        self.end.widen();
    }

    /// The responder's handshake. Returns who is there, and its first frame.
    pub(super) async fn answer(mut end: PathEnd) -> Option<(Self, NodeId, Frame)> {
        let m1 = end.recv().await?;
        let is_named = Exchange::offered_features(&m1).ok()?.has(Features::NAMED_STREAMS);
        let (m2, exchange) = Exchange::answer(&hello(&end.driver, is_named), &m1).ok()?;
        end.send(&m2);
        prove(&end, exchange.challenge()).await?;
        let proven = exchange.verify(&end.recv().await?, None).ok()?;
        if proven.hello.alg_policy_root != end.driver.config.genesis {
            return None;
        }
        let mut path = Self::new(end, &proven.keys, false, is_named);
        let first = path.recv().await?;
        Some((path, proven.hello.node_id, first))
    }

    pub(super) fn send(&mut self, frame: &Frame) {
        let (head, data) = frame.parts();
        self.buffer.clear();
        self.sealer.seal(&[&head, data], &mut self.buffer);
        self.end.send(&self.buffer);
    }

    /// The next frame, or `None` once the path is of no more use. It is cancel safe.
    pub(super) async fn recv(&mut self) -> Option<Frame> {
        let mut sealed = BytesMut::from(self.end.recv().await?);
        let length = self.opener.open(&mut sealed).ok()?.len();
        Frame::read(sealed.freeze().slice(LENGTH_PREFIX..LENGTH_PREFIX + length))
    }
}

pub(super) enum DialError {
    Unreachable,
    /// Every path opened, and no handshake finished.
    Handshake,
    Refused,
    /// The node has no listener on the protocol.
    Unsupported,
}

/// The initiator's side: where a circuit's paths lead.
#[derive(Clone, Copy)]
pub(super) struct Dialing {
    pub(super) node: NodeId,
    pub(super) topic: Topic,
    pub(super) is_named: bool,
    /// Whether a FIND may still be sent. Each floods the network.
    pub(super) may_find: bool,
}

impl Dialing {
    /// Finds a path, and sends `begin` on it.
    pub(super) async fn dial(
        &mut self,
        driver: &Arc<Driver>,
        begin: &Frame,
        mut detour: bool,
    ) -> Result<Resumption, DialError> {
        let mut error = DialError::Handshake;
        for _ in 0..ATTEMPTS {
            let mut end = driver.open_path(self.node, self.topic, detour);
            let Some(hops) = end.opened().await else {
                // The routes lead nowhere. An answer to a FIND leaves fresh ones all along its way.
                let mut changes = driver.changes.subscribe();
                if !self.may_find || !driver.step(|router, now| router.find(Key::node(self.node), now)) {
                    return Err(DialError::Unreachable);
                }
                (self.may_find, error) = (false, DialError::Unreachable);
                _ = timeout(FIND_WAIT, changes.changed()).await;
                continue;
            };
            match timeout(HANDSHAKE_TIMEOUT, self.handshake(end, hops, begin)).await {
                Ok(Some(result)) => return result,
                Ok(None) | Err(_) => detour = true,
            }
        }
        Err(error)
    }

    /// `None` if the path failed, so that another may do better.
    async fn handshake(&self, mut end: PathEnd, hops: u8, begin: &Frame) -> Option<Result<Resumption, DialError>> {
        let dialer = Dialer::new(&hello(&end.driver, self.is_named), Aead::preferred());
        end.send(dialer.m1());
        let exchange = dialer.read_m2(&end.recv().await?).ok()?;
        let challenge = exchange.challenge();
        let proven = exchange.verify(&end.recv().await?, Some(self.node)).ok()?;
        // A node without the feature would ignore the name, and give the stream to the topic's built-in protocol.
        if self.is_named && !proven.hello.features.has(Features::NAMED_STREAMS) {
            return Some(Err(DialError::Unsupported));
        }
        prove(&end, challenge).await?;
        let mut path = SecurePath::new(end, &proven.keys, hops > 1, self.is_named);
        path.send(begin);
        Some(match path.recv().await? {
            Frame::Begin { received, .. } => Ok((path, received)),
            Frame::Unsupported => Err(DialError::Unsupported),
            _ => Err(DialError::Refused),
        })
    }
}
