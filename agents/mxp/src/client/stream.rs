//! A client's streams. Each chunk is acknowledged when the other program takes it, and a sender keeps at most a window
//! of them unacknowledged: so a slow reader slows its own stream, across any number of hops, and no other.

use std::sync::{Arc, Weak};

use tokio::sync::{OwnedSemaphorePermit as QueuePermit, Semaphore, SetOnce, mpsc};
use uuid::Uuid;

use super::state::{ClientState, Message, Options, StreamCredit, StreamState, Waiter};
use crate::limits::{CHUNK, MAX_STREAMS, WINDOW};
use crate::session::Flush;
use crate::{Code, Fault, Flags, Header, Kind, TraceId};

/// What a sender and a receiver have alike. Dropping one before its end fails the stream.
struct Half {
    /// Weak, since a stream that nobody has taken yet lies in the client's own queue.
    client: Weak<ClientState>,
    stream: Uuid,
    trace: TraceId,
    credit: Arc<StreamCredit>,
    is_done: bool,
}

impl Half {
    fn abandon(&self, fault: Fault) {
        self.client.upgrade().inspect(|client| client.state.lock().abandon(&client.outbox, self.stream, fault));
    }
}

impl Drop for Half {
    fn drop(&mut self) {
        if !self.is_done {
            return self.abandon(Fault::new(Code::FAILED, "the other side gave the stream up"));
        }
        let Some(client) = self.client.upgrade() else { return };
        let streams = &mut client.state.lock().streams;
        let Some(flow) = streams.get_mut(&self.stream) else { return };
        flow.halves -= 1;
        if flow.halves == 0 {
            streams.remove(&self.stream);
        }
    }
}

/// The sending half of a stream. It works for as long as its [`Client`](crate::Client) is kept.
pub struct StreamSender {
    half: Half,
    pub(super) flags: Flags,
}

/// The receiving half of a stream. It works for as long as its [`Client`](crate::Client) is kept.
pub struct StreamReceiver {
    half: Half,
    arrivals: mpsc::UnboundedReceiver<(Message, QueuePermit)>,
}

impl ClientState {
    pub(super) fn add_stream(
        self: &Arc<Self>,
        stream: Uuid,
        open: Header,
        sends: bool,
        receives: bool,
    ) -> Result<(Option<StreamSender>, Option<StreamReceiver>), Fault> {
        let streams = &mut self.state.lock().streams;
        if streams.len() >= MAX_STREAMS || streams.contains_key(&stream) {
            return Err(Fault::new(Code::BUSY, "too many streams are open, or that one is"));
        }
        let credit = Arc::new(StreamCredit { window: Semaphore::new(WINDOW), fault: SetOnce::new() });
        let half =
            || Half { client: Arc::downgrade(self), stream, trace: open.trace, credit: credit.clone(), is_done: false };
        let (queue, arrivals) = mpsc::unbounded_channel();
        let sender = sends.then(|| StreamSender { half: half(), flags: Flags::NONE });
        let receiver = receives.then(|| StreamReceiver { half: half(), arrivals });
        let halves = usize::from(sends) + usize::from(receives);
        streams.insert(stream, StreamState { open, credit, arrivals: receives.then_some(queue), halves });
        Ok((sender, receiver))
    }
}

impl StreamSender {
    /// Sends `data`, in as many chunks as it takes, waiting while the other side is a window behind.
    pub async fn send(&mut self, data: &[u8]) -> Result<(), Fault> {
        for chunk in data.chunks(CHUNK) {
            self.put(Kind::STREAM_CHUNK, chunk).await?;
        }
        Ok(())
    }

    /// Closes this direction, and waits until the other side has taken everything.
    pub async fn finish(mut self) -> Result<(), Fault> {
        self.put(Kind::STREAM_CLOSE, &[]).await?;
        let credit = self.half.credit.clone();
        // What was acknowledged counts even if the stream has failed since.
        if credit.window.acquire_many(WINDOW as u32).await.is_err() && credit.window.available_permits() < WINDOW {
            return Err(credit.fault());
        }
        self.half.is_done = true;
        Ok(())
    }

    /// Ends the stream in both directions with an Error.
    pub fn fail(self, fault: Fault) {
        self.half.abandon(fault);
    }

    pub(super) async fn put(&mut self, kind: Kind, data: &[u8]) -> Result<(), Fault> {
        let Half { client, stream, trace, credit, .. } = &self.half;
        credit.window.acquire().await.map_err(|_| credit.fault())?.forget();
        let options = Options { flags: self.flags | Flags::REQUIRES_ACK, trace: *trace, ..Options::default() };
        let client = client.upgrade().ok_or_else(|| credit.fault())?;
        let header = {
            let mut state = client.state.lock();
            if !state.streams.contains_key(stream) {
                return Err(credit.fault());
            }
            let header = state.header(kind, options)?;
            state.waiting.insert(header.id, Waiter::Stream(*stream));
            header
        };
        client
            .outbox
            .pack_and_send(Flush::Batched, header, &[stream.as_bytes(), data])
            .inspect_err(|fault| self.half.abandon(fault.clone()))
    }
}

impl StreamReceiver {
    /// The next chunk, or `None` once the other side has closed the stream. One that is cut short gives an error.
    pub async fn next(&mut self) -> Result<Option<Message>, Fault> {
        while !self.half.is_done {
            let (message, _) = self.arrivals.recv().await.ok_or_else(|| self.half.credit.fault())?;
            self.half.client.upgrade().inspect(|client| client.outbox.acknowledge(message.header));
            self.half.is_done = message.header.kind == Kind::STREAM_CLOSE || message.header.flags.has(Flags::FINAL);
            if !message.data.is_empty() {
                return Ok(Some(message));
            }
        }
        Ok(None)
    }

    /// Ends if the stream fails, even when nothing is being read or sent.
    pub fn failure(&self) -> impl Future<Output = Fault> + use<> {
        let credit = self.half.credit.clone();
        async move { credit.fault.wait().await.clone() }
    }

    /// The trace id that the stream was opened with.
    pub fn trace(&self) -> TraceId {
        self.half.trace
    }

    /// Ends the stream in both directions with an Error.
    pub fn fail(self, fault: Fault) {
        self.half.abandon(fault);
    }
}
