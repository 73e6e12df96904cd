//! What comes to a client. The session is always read: what finds no room is refused, and holds nothing else up.

use std::mem;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit as QueuePermit, mpsc};
use uuid::Uuid;

use super::state::{ClientState, Message, Waiter};
use super::stream::{StreamReceiver, StreamSender};
use crate::limits::{MAX_PAYLOAD, MAX_QUEUE};
use crate::payload::Prefix;
use crate::session::{Flush, Frames};
use crate::{Code, Direction, Fault, Flags, Frame, Header, Kind};

/// What a waiting message counts as beside its data, so that tiny ones cannot outgrow the budget.
const MESSAGE_OVERHEAD: usize = 256;

/// Something that was sent to one of a client's agents.
#[allow(missing_docs, reason = "each field's type says it")]
pub enum Incoming {
    /// A call.
    Call(Call),
    /// An Event, or a frame of a custom type.
    Event { target: Uuid, message: Message },
    /// A stream, with a sender if it goes both ways.
    Stream { target: Uuid, receiver: StreamReceiver, sender: Option<StreamSender> },
}

/// A call that waits for its answer. Dropping it answers with an Error.
pub struct Call {
    /// The agent that is called.
    pub target: Uuid,
    /// How long the caller waits.
    pub timeout: Duration,
    /// What the caller sent.
    pub message: Message,
    request: Header,
    client: Weak<ClientState>,
}

impl Call {
    /// Answers with `data`, compressed if the call was.
    pub fn respond(self, data: &[u8]) {
        let flags = if self.request.flags.is_packed() { Flags::COMPRESSED } else { Flags::NONE };
        self.respond_with(data, flags);
    }

    /// Answers with `data` and these flags.
    pub fn respond_with(mut self, data: &[u8], flags: Flags) {
        if let Some(client) = mem::take(&mut self.client).upgrade()
            && let Err(fault) = client.outbox.pack_and_send(
                client.flush(),
                Header { kind: Kind::RESPONSE, flags, ..self.request },
                &[data],
            )
        {
            client.outbox.refuse(self.request, &fault);
        }
    }

    /// Answers with an Error.
    pub fn fail(mut self, fault: &Fault) {
        mem::take(&mut self.client).upgrade().inspect(|client| client.outbox.refuse(self.request, fault));
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(client) = self.client.upgrade() {
            client.outbox.refuse(self.request, &Fault::new(Code::FAILED, "the agent gave the call up"));
        }
    }
}

/// Hands each frame to the request that waits for it, or to the client's queue.
#[derive(Clone)]
pub(super) struct Dispatcher {
    pub(super) core: Weak<ClientState>,
    /// Bounded by [`ClientState::room`].
    pub(super) queue: mpsc::UnboundedSender<(Incoming, QueuePermit)>,
}

impl Dispatcher {
    pub(super) fn dispatch(&self, frames: &mut Frames<'_>) {
        let Some(core) = self.core.upgrade() else { return };
        for frame in frames {
            let Header { kind, trace, .. } = frame.header;
            tracing::debug!(%trace, "MXP {kind:?} has arrived");
            if kind.is_answer() {
                core.take_answer(frame);
                continue;
            }
            match core.take_request(frame) {
                Ok(Some(incoming)) => _ = self.queue.send(incoming),
                Ok(None) => {}
                Err(fault) => core.outbox.refuse(frame.header, &fault),
            }
        }
    }
}

impl ClientState {
    fn take_answer(&self, frame: Frame<'_>) {
        let header = frame.header;
        let answer = match header.kind {
            Kind::ERROR => Err(Fault::of(frame)),
            _ => frame.unpack(MAX_PAYLOAD).map(|data| Message { header, data: data.into() }),
        };
        let mut state = self.state.lock();
        if let Err(fault @ Fault { stream: Some(stream), .. }) = &answer {
            return state.fail_stream(*stream, fault);
        }
        match (state.waiting.remove(&header.id), answer) {
            (Some(waiter @ Waiter::Request { until: Kind::RESPONSE, .. }), _) if header.kind == Kind::ACK => {
                state.waiting.insert(header.id, waiter);
            }
            (Some(Waiter::Request { done, .. }), answer) => _ = done.send(answer),
            (Some(Waiter::Stream(stream)), Ok(_)) => state.acknowledged(stream),
            (Some(Waiter::Stream(stream)), Err(fault)) => state.abandon(&self.outbox, stream, fault),
            (None, _) => {}
        }
    }

    fn take_request(self: &Arc<Self>, frame: Frame<'_>) -> Result<Option<(Incoming, QueuePermit)>, Fault> {
        let header = frame.header;
        if matches!(header.kind, Kind::REGISTER | Kind::DISCOVER | Kind::HEARTBEAT) {
            return Err(Fault::new(Code::UNSUPPORTED, "this is an agent, not a registry"));
        }
        let payload = frame.unpack(MAX_PAYLOAD)?;
        let (prefix, data) = Prefix::split(header.kind, &payload)?;
        let share = self.room_for(data);
        let message = Message { header, data: data.into() };
        let (share, incoming) = match prefix {
            Prefix::Piece { stream } => {
                self.state.lock().take_piece(&self.outbox, stream, share.map(|share| (message, share)));
                return Ok(None);
            }
            Prefix::Call { target, timeout } => {
                let (share, client) = (share?, Arc::downgrade(self));
                (share, Incoming::Call(Call { target, timeout, message, request: header, client }))
            }
            Prefix::Event { target } => (share?, Incoming::Event { target, message }),
            Prefix::Open { stream, target, direction } => {
                let share = share?;
                let (sender, receiver) = self.add_stream(stream, header, direction == Direction::BothWays, true)?;
                self.outbox.acknowledge(header);
                let Some(receiver) = receiver else { return Ok(None) };
                (share, Incoming::Stream { target, receiver, sender })
            }
        };
        Ok(Some((incoming, share)))
    }

    /// An answer is the last for now if nothing that has come is still to be taken.
    fn flush(&self) -> Flush {
        Flush::at_once_if(self.room.available_permits() == MAX_QUEUE)
    }

    fn room_for(&self, data: &[u8]) -> Result<QueuePermit, Fault> {
        let share = self.room.clone().try_acquire_many_owned((MESSAGE_OVERHEAD + data.len()) as u32);
        share.map_err(|_| Fault::new(Code::BUSY, "the agent is too far behind"))
    }
}
