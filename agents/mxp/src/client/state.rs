//! A client's outstanding requests and open streams.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit as QueuePermit, Semaphore, SetOnce, mpsc, oneshot};
use uuid::Uuid;

use crate::limits::DEFAULT_TIMEOUT;
use crate::session::Outbox;
use crate::{Code, Fault, Flags, Header, Kind, Registration, TraceId};

/// A frame's data, unpacked and without its ids.
#[derive(Clone, Debug)]
pub struct Message {
    /// The frame's header.
    pub header: Header,
    /// The data.
    pub data: Vec<u8>,
}

/// How a message is sent.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// How long a call may take, in whole seconds, rounded up.
    pub timeout: Duration,
    /// COMPRESSED has the payload compressed, and REQUIRES_ACK has an event waited for. ENCRYPTED says that the
    /// caller has encrypted the data.
    pub flags: Flags,
    /// A fresh one by default. An agent that calls another passes on that of its own call.
    pub trace: TraceId,
}

impl Default for Options {
    fn default() -> Self {
        Self { timeout: DEFAULT_TIMEOUT, flags: Flags::NONE, trace: TraceId(rand::random()) }
    }
}

/// What a client shares with its calls and streams, which hold it weakly.
pub(super) struct ClientState {
    pub(super) outbox: Outbox,
    pub(super) state: Mutex<State>,
    /// What has come and is not yet taken is counted against this.
    pub(super) room: Arc<Semaphore>,
}

impl Drop for ClientState {
    fn drop(&mut self) {
        self.state.get_mut().end(&Fault::new(Code::FAILED, "the stream's client was dropped"));
    }
}

#[derive(Default)]
pub(super) struct State {
    pub(super) last_id: u64,
    pub(super) waiting: foldhash::HashMap<u64, Waiter>,
    pub(super) streams: HashMap<Uuid, StreamState>,
    pub(super) registered: HashMap<Uuid, Registration>,
    /// Why the session has ended, once it has.
    pub(super) ended: Option<Fault>,
}

pub(super) enum Waiter {
    Request { until: Kind, deadline: Instant, done: oneshot::Sender<Result<Message, Fault>> },
    Stream(Uuid),
}

/// What both halves of a stream watch.
pub(super) struct StreamCredit {
    pub(super) window: Semaphore,
    pub(super) fault: SetOnce<Fault>,
}

impl StreamCredit {
    pub(super) fn fault(&self) -> Fault {
        self.fault.get().cloned().unwrap_or_else(closed)
    }
}

/// An open stream, as its client knows it.
pub(super) struct StreamState {
    pub(super) open: Header,
    pub(super) credit: Arc<StreamCredit>,
    pub(super) arrivals: Option<mpsc::UnboundedSender<(Message, QueuePermit)>>,
    pub(super) halves: usize,
}

impl StreamState {
    pub(super) fn fail(self, fault: &Fault) {
        _ = self.credit.fault.set(fault.clone());
        self.credit.window.close();
    }
}

impl State {
    pub(super) fn header(&mut self, kind: Kind, options: Options) -> Result<Header, Fault> {
        self.ended.clone().map_or(Ok(()), Err)?;
        self.last_id = self.last_id.wrapping_add(1).max(1);
        Ok(Header { kind, flags: options.flags, id: self.last_id, trace: options.trace })
    }

    pub(super) fn end(&mut self, fault: &Fault) {
        self.ended = Some(fault.clone());
        for (_, waiter) in self.waiting.drain() {
            if let Waiter::Request { done, .. } = waiter {
                _ = done.send(Err(fault.clone()));
            }
        }
        self.streams.drain().for_each(|(_, flow)| flow.fail(fault));
    }

    pub(super) fn fail_stream(&mut self, stream: Uuid, fault: &Fault) {
        if let Some(flow) = self.streams.remove(&stream) {
            self.waiting.retain(|_, waiter| !matches!(waiter, Waiter::Stream(other) if *other == stream));
            flow.fail(fault);
        }
    }

    /// Fails a stream, and tells the other side.
    pub(super) fn abandon(&mut self, outbox: &Outbox, stream: Uuid, fault: Fault) {
        if let Some(flow) = self.streams.get(&stream) {
            outbox.refuse(flow.open, &fault.clone().ending(stream));
            self.fail_stream(stream, &fault);
        }
    }

    pub(super) fn acknowledged(&self, stream: Uuid) {
        self.streams.get(&stream).inspect(|flow| flow.credit.window.add_permits(1));
    }

    pub(super) fn take_piece(&mut self, outbox: &Outbox, stream: Uuid, piece: Result<(Message, QueuePermit), Fault>) {
        match (piece, self.streams.get(&stream).and_then(|flow| flow.arrivals.as_ref())) {
            (Ok(piece), Some(arrivals)) => _ = arrivals.send(piece),
            (Ok(_), None) => {}
            (Err(fault), _) => self.abandon(outbox, stream, fault),
        }
    }
}

pub(super) fn closed() -> Fault {
    Fault::new(Code::UNREACHABLE, "the node closed the session")
}
