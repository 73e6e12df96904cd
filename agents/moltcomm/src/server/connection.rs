//! One stream of frames. Sending to it never waits, and what waits for it is bounded by itself and in all.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use animesh_guard::{Budget, Reservation, address_block};
use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tracing::debug;

use super::clients::Inbound;
use super::network::ServerId;
use super::outbox::{ConnectionId, HostedAgent};
use crate::limits::{LIGHT_LOAD, MAX_QUEUE, STALL};
use crate::{Addr, Body, Id, Identity, Message, Refusal, frame};

/// Bytes that a reader must take within [`STALL`].
const WRITE_STEP: usize = 64 << 10;

/// Who is at the other end.
pub(super) enum Kind {
    /// Someone who connected to us. It may register, and send to anyone.
    Client(Inbound),
    /// Another server. It may send to our agents and clients, but no further.
    Server(ServerId),
    /// Whoever a hosted agent dialled. It may send to that agent alone.
    Dialled { owner: Arc<HostedAgent>, addr: Addr, remote: IpAddr },
}

impl Kind {
    fn remote(&self) -> Option<IpAddr> {
        match *self {
            Self::Client(Inbound { remote, .. }) | Self::Dialled { remote, .. } => Some(remote),
            Self::Server(_) => None,
        }
    }
}

/// What is limited as one source.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Origin {
    Address(IpAddr),
    Server(ServerId),
}

/// What a client has said of itself.
pub(super) struct Binding {
    pub(super) id: Id,
    /// The nonce of the PING that it has yet to answer.
    pub(super) challenge: Option<String>,
}

/// Bytes that wait to be written.
#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// With those that the writer has taken.
    held: usize,
}

pub(super) struct Connection {
    pub(super) id: ConnectionId,
    pub(super) kind: Kind,
    /// The identity that answers what has no `to`, and signs refusals.
    pub(super) identity: Identity,
    pub(super) binding: Mutex<Option<Binding>>,
    /// The answer to our latest HELLO: who gave it, or why not.
    pub(super) hello_answer: watch::Sender<Option<Result<Id, String>>>,
    queue: Mutex<Queue>,
    /// The queue's part of the server's total, while it is more than a light load.
    claim: Reservation,
    to_write: Notify,
    is_closed: watch::Sender<bool>,
}

/// Closes a connection unless it is taken out in time, for when its task is dropped midway.
pub(super) struct CloseOnDrop(pub(super) Option<Arc<Connection>>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(|conn| conn.close());
    }
}

impl Connection {
    pub(super) fn new(identity: Identity, kind: Kind, queues: &Budget) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            identity,
            claim: queues.reserve(kind.remote()),
            kind,
            binding: Mutex::default(),
            hello_answer: watch::Sender::new(None),
            queue: Mutex::default(),
            to_write: Notify::new(),
            is_closed: watch::Sender::new(false),
        }
    }

    /// Queues a frame, unless the connection is closed or too far behind.
    pub(super) fn send(&self, json: &[u8]) -> bool {
        let mut queue = self.queue.lock();
        if !self.is_open() || queue.held + 4 + json.len() > MAX_QUEUE {
            return false;
        }
        frame::append(json, &mut queue.bytes);
        queue.held += 4 + json.len();
        if queue.held > LIGHT_LOAD {
            self.claim.resize(queue.held);
        }
        self.to_write.notify_one();
        true
    }

    pub(super) fn send_message(&self, from: &Identity, to: Option<&Id>, body: Body) {
        self.send(&Message::new(from, to, body).to_json());
    }

    pub(super) fn refuse(&self, refusal: &Refusal) {
        debug!("refused a MoltComm frame: {refusal}");
        if !refusal.is_of_error {
            let body = refusal.code.body(refusal.reference.as_deref(), &refusal.detail);
            self.send_message(&self.identity, refusal.sender.as_ref(), body);
        }
    }

    /// The other end's address, unless it is a server.
    pub(super) fn remote(&self) -> Option<IpAddr> {
        self.kind.remote()
    }

    pub(super) fn inbound(&self) -> Option<&Inbound> {
        if let Kind::Client(inbound) = &self.kind { Some(inbound) } else { None }
    }

    pub(super) fn origin(&self) -> Option<Origin> {
        match self.kind {
            Kind::Server(server) => Some(Origin::Server(server)),
            _ => self.remote().and_then(address_block).map(Origin::Address),
        }
    }

    /// Takes the first answer to our HELLO. Anyone can send a HELLO_ACK through a relay, but not ahead of its own.
    pub(super) fn on_hello_answer(&self, answer: Result<Id, String>) {
        self.hello_answer.send_modify(|first| _ = first.get_or_insert(answer));
    }

    pub(super) fn is_open(&self) -> bool {
        !*self.is_closed.borrow()
    }

    pub(super) async fn closed(&self) {
        _ = self.is_closed.subscribe().wait_for(|&is_closed| is_closed).await;
    }

    /// Stops reading. What is queued is still written.
    pub(super) fn close(&self) {
        self.is_closed.send_replace(true);
        self.to_write.notify_one();
    }

    /// Closes it, and frees what is queued and its permit, though frames that it sent may keep the rest of it.
    pub(super) fn abandon(&self) {
        self.close();
        *self.queue.lock() = Queue::default();
        self.claim.resize(0);
        self.inbound().inspect(|inbound| inbound.permit.release());
    }

    /// Runs `work`, unless the connection is evicted first.
    pub(super) async fn hold(&self, work: impl Future<Output = ()>) {
        let evicted = async {
            match self.inbound() {
                Some(inbound) => inbound.permit.hold(std::future::pending::<()>()).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            _ = evicted => {}
            _ = self.claim.hold(work) => {}
        }
    }

    /// Writes until the connection is closed and its queue is empty.
    pub(super) async fn write(&self, mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            let was_open = self.is_open();
            let bytes = std::mem::take(&mut self.queue.lock().bytes);
            match bytes.is_empty() {
                true if was_open => self.to_write.notified().await,
                true => return timeout(STALL, stream.shutdown()).await?,
                false => {
                    for piece in bytes.chunks(WRITE_STEP) {
                        timeout(STALL, stream.write_all(piece)).await??;
                    }
                    timeout(STALL, stream.flush()).await??;
                    self.count_written(bytes.len());
                }
            }
        }
    }

    /// A connection that has taken a whole batch starts a new claim, however busy it is.
    fn count_written(&self, bytes: usize) {
        let mut queue = self.queue.lock();
        if queue.held > LIGHT_LOAD {
            self.claim.resize(0);
        }
        queue.held -= bytes;
        if queue.held > LIGHT_LOAD {
            self.claim.resize(queue.held);
        }
    }
}
