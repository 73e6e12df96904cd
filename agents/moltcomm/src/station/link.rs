//! One stream of frames. Sending to it never waits, and it is read only as fast as what it sent can be dealt with.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::{Hosted, Place, Station, Stream, Task, until};
use crate::limits::{BACKOFF, FRAME_OVERHEAD, IDLE, MAX_IN_HAND, MAX_QUEUE, MAX_QUEUES, MIN_QUEUE, STALL};
use crate::{Addr, Body, Code, Id, Identity, Message, Refusal, frame};

/// Who is at the other end.
pub(super) enum Kind {
    /// Someone who connected to us. It may register, and send to anyone.
    Client { remote: IpAddr, local: Option<SocketAddr> },
    /// Another station. It may send to our agents and clients, but no further.
    Station(Place),
    /// Whoever a hosted agent dialled. It may send to that agent alone.
    Dialled { owner: Arc<Hosted>, addr: Addr, remote: IpAddr },
}

/// What is limited as one source.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Origin {
    Address(IpAddr),
    Station(Place),
}

/// An address, or for IPv6 its /64. Loopback has none, since everything on a machine shares it.
pub(super) fn address_block(ip: IpAddr) -> Option<IpAddr> {
    match ip.to_canonical() {
        ip if ip.is_loopback() => None,
        IpAddr::V6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()),
        ip => Some(ip),
    }
}

/// What a client has said of itself.
pub(super) struct Binding {
    pub(super) id: Id,
    /// The nonce of the PING that it has yet to answer.
    pub(super) challenge: Option<String>,
}

/// Bytes that wait to be written, counted also in the station's total.
struct Queue {
    bytes: Vec<u8>,
    /// With those that the writer has taken.
    held: usize,
    total: Arc<AtomicUsize>,
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.total.fetch_sub(self.held, Relaxed);
    }
}

pub(super) struct Link {
    pub(super) kind: Kind,
    /// Who answers what has no `to`, and signs refusals.
    pub(super) voice: Identity,
    pub(super) binding: Mutex<Option<Binding>>,
    /// The answer to our latest HELLO: who gave it, or why not.
    pub(super) greeting: watch::Sender<Option<Result<Id, String>>>,
    /// `None` once nothing more will be written.
    queue: Mutex<Option<Queue>>,
    to_write: Notify,
    was_heard: AtomicBool,
    is_closed: watch::Sender<bool>,
}

/// A frame that has been read, and counts against its link until this is dropped.
pub(super) struct InHand {
    pub(super) link: Arc<Link>,
    pub(super) json: Vec<u8>,
    _room: OwnedSemaphorePermit,
}

/// Closes a link unless it is taken out in time, for when its task is dropped midway.
pub(super) struct Closer(pub(super) Option<Arc<Link>>);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.iter().for_each(|link| link.close());
    }
}

impl Link {
    /// Queues a frame, unless the link is closed or too far behind.
    pub(super) fn send(&self, json: &[u8]) -> bool {
        let mut queue = self.queue.lock();
        let Some(queue) = queue.as_mut().filter(|_| self.is_open()) else { return false };
        if queue.held >= if queue.total.load(Relaxed) < MAX_QUEUES { MAX_QUEUE } else { MIN_QUEUE } {
            return false;
        }
        frame::append(json, &mut queue.bytes);
        queue.held += json.len() + 4;
        queue.total.fetch_add(json.len() + 4, Relaxed);
        self.to_write.notify_one();
        true
    }

    pub(super) fn say(&self, from: &Identity, to: Option<&Id>, body: Body) {
        self.send(&Message::new(from, to, body).to_json());
    }

    pub(super) fn refuse(&self, refusal: &Refusal) {
        debug!("refused a MoltComm frame: {refusal}");
        if !refusal.is_of_error {
            let body = refusal.code.body(refusal.reference.as_deref(), &refusal.detail);
            self.say(&self.voice, refusal.sender.as_ref(), body);
        }
    }

    pub(super) fn origin(&self) -> Option<Origin> {
        match self.kind {
            Kind::Client { remote, .. } | Kind::Dialled { remote, .. } => address_block(remote).map(Origin::Address),
            Kind::Station(place) => Some(Origin::Station(place)),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        !*self.is_closed.borrow()
    }

    pub(super) async fn closed(&self) {
        until(self.is_closed.subscribe(), std::future::pending()).await;
    }

    /// Stops reading. What is queued is still written.
    pub(super) fn close(&self) {
        self.is_closed.send_replace(true);
        self.to_write.notify_one();
    }

    async fn write(&self, mut stream: impl AsyncWrite + Unpin) -> io::Result<()> {
        loop {
            let was_open = self.is_open();
            let bytes = self.queue.lock().as_mut().map(|queue| std::mem::take(&mut queue.bytes)).unwrap_or_default();
            match bytes.is_empty() {
                true if was_open => self.to_write.notified().await,
                true => return timeout(STALL, stream.shutdown()).await?,
                false => {
                    for piece in bytes.chunks(MIN_QUEUE) {
                        timeout(STALL, stream.write_all(piece)).await??;
                    }
                    timeout(STALL, stream.flush()).await??;
                    if let Some(queue) = &mut *self.queue.lock() {
                        queue.held -= bytes.len();
                        queue.total.fetch_sub(bytes.len(), Relaxed);
                    }
                }
            }
        }
    }
}

impl Station {
    /// Makes a link of `stream`, with the task that serves it.
    pub(super) fn attach(&self, kind: Kind, stream: impl Stream) -> (Arc<Link>, Task<()>) {
        let voice = if let Kind::Dialled { owner, .. } = &kind { &owner.agent.identity } else { &self.0.identity };
        let link = Arc::new(Link {
            voice: voice.clone(),
            kind,
            binding: Mutex::default(),
            greeting: watch::Sender::new(None),
            queue: Mutex::new(Some(Queue { bytes: Vec::new(), held: 0, total: self.0.queued.clone() })),
            to_write: Notify::new(),
            was_heard: AtomicBool::new(false),
            is_closed: watch::Sender::new(false),
        });
        (link.clone(), Box::pin(self.clone().serve(link, stream)))
    }

    async fn serve(self, link: Arc<Link>, stream: impl Stream) {
        let _closer = Closer(Some(link.clone()));
        let (reader, writer) = tokio::io::split(stream);
        let mut reader = BufReader::new(reader);
        // Bounded by `MAX_IN_HAND`. DIRECTs are answered in the order in which they came.
        let (commits, mut to_answer) = mpsc::unbounded_channel();
        let reading = async {
            let work = async {
                tokio::select! {
                    biased;
                    () = self.read(&link, &mut reader, commits) => {}
                    () = self.watch_over(&link) => {}
                }
                self.withdraw(&link);
            };
            let answering = async {
                while let Some(answer) = to_answer.recv().await {
                    answer.await;
                }
            };
            until(link.is_closed.subscribe(), async { _ = tokio::join!(work, answering) }).await;
            self.withdraw(&link);
            link.close();
        };
        let writing = async {
            _ = link.write(writer).await;
            link.close();
        };
        tokio::join!(reading, writing);
        link.queue.lock().take();
        // Closing with bytes unread would reset the connection, and could take our last ERROR with it.
        _ = timeout(4 * BACKOFF[0], tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
    }

    async fn read(
        &self,
        link: &Arc<Link>,
        stream: &mut (impl AsyncRead + Unpin),
        commits: mpsc::UnboundedSender<Task<()>>,
    ) {
        let (room, mut last_sender) = (Arc::new(Semaphore::new(MAX_IN_HAND)), None);
        loop {
            let json = match frame::read(stream).await {
                Ok(json) => json,
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    return link.refuse(&Refusal::of(&Value::Null, Code::BadFrame, error.to_string()));
                }
                Err(_) => return,
            };
            link.was_heard.store(true, Relaxed);
            let weight = (json.len() + FRAME_OVERHEAD) as u32;
            let Ok(_room) = room.clone().acquire_many_owned(weight).await else { return };
            if let Err((refusal, pause)) = self.admit(link, &json) {
                link.refuse(&refusal);
                sleep(pause).await;
                continue;
            }
            match self.handle(InHand { link: link.clone(), json, _room }, &mut last_sender) {
                Ok(answer) => answer.into_iter().for_each(|answer| _ = commits.send(answer)),
                Err(refusal) => link.refuse(&refusal),
            }
        }
    }

    /// Renews a client's proof, which also finds a dead connection out, and ends any other link that stays silent.
    async fn watch_over(&self, link: &Link) {
        loop {
            sleep(IDLE).await;
            if !self.challenge(link) && !link.was_heard.swap(false, Relaxed) {
                return;
            }
        }
    }
}
