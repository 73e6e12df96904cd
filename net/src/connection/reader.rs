//! Turns a link's streams into opened frames, no faster than the peer's buckets and the node's cap allow.
//!
//! A record that must wait stays unopened where it is, and the transport's flow control slows the sender.

use std::collections::BTreeSet;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use animesh_guard::{Rate, TokenBucket};
use animesh_handshake::{Keys, Opener};
use animesh_wire::{Bye, ByeCode, Codec, Flags, FrameHeader, Lane, Topic};

use crate::bandwidth::{Cap, Class, Ticket};
use crate::limits::{MAX_RECORD, PENDING_RECORD};
use crate::link::{Link, RecvBuffer, StreamError, StreamIndex};
use crate::{Buckets, CloseReason};

/// Under a download cap, a record on stream 0 of at most this size is taken for a PING or a PONG.
const SESSION_RECORD: usize = 96;
/// The same for an announcement, a request or a header. A peer may be sending everything on that stream.
const URGENT_RECORD: usize = 4096;

/// What all of one connection's streams share.
pub(super) struct ReadState {
    keys: Keys,
    /// The stream ids that the peer has used. There are at most 2¹⁶.
    used_ids: BTreeSet<u16>,
    is_ready: bool,
    codec: Option<Codec>,
    bytes: (Rate, TokenBucket),
    messages: (Rate, TokenBucket),
    txs: Option<(Rate, TokenBucket)>,
    /// Until when a bucket or the download cap has held up a record, if it has since this was last taken.
    pub(super) stalled_until: Option<Instant>,
}

impl ReadState {
    pub(super) fn new(keys: Keys, buckets: &Buckets, codec: Option<Codec>) -> Self {
        Self {
            keys,
            used_ids: BTreeSet::new(),
            is_ready: false,
            codec,
            bytes: (Rate::per_second(buckets.bytes_per_second, buckets.burst_bytes), TokenBucket::default()),
            messages: (Rate::per_second(buckets.messages_per_second, buckets.burst_messages), TokenBucket::default()),
            txs: buckets.txs_per_second.map(|rate| (Rate::per_second(rate, rate), TokenBucket::default())),
            stalled_until: None,
        }
    }

    /// The peer is READY.
    pub(super) fn on_ready(&mut self) {
        self.is_ready = true;
    }

    /// Two streams with one id would share keys and nonces.
    fn claim(&mut self, id: u16) -> Result<Opener, Stop> {
        if id == 0 || !self.used_ids.insert(id) {
            return Err(Stop::bye(ByeCode::GENERIC, format!("stream id {id} is already in use")));
        }
        Ok(self.keys.opener(id))
    }

    /// Pays for a record from the peer's buckets, and returns when they allow it. Before READY that is at once, or a
    /// small bucket would make IDENTIFY late; what may come until then has bounds of its own.
    fn reserve(&mut self, length: usize, now: Instant) -> Instant {
        let ((byte_rate, bytes), (message_rate, messages)) = (&mut self.bytes, &mut self.messages);
        let for_txs = self.txs.and_then(|(rate, txs)| txs.wait_for(rate, 0, now));
        let wait =
            bytes.reserve(*byte_rate, length as u64, now).max(messages.reserve(*message_rate, 1, now)).max(for_txs);
        let due = wait.filter(|_| self.is_ready).map(|wait| now + wait);
        self.stalled_until = self.stalled_until.max(due);
        due.unwrap_or(now)
    }

    /// Charges the next records for the transactions that a frame turned out to hold.
    pub(super) fn book_txs(&mut self, count: u64, now: Instant) {
        if let Some((rate, txs)) = &mut self.txs {
            txs.reserve(*rate, count, now);
        }
    }

    /// Charges the next records for what decompression adds to `frame`, and returns that many bytes. Otherwise a few
    /// bytes would buy the work of a whole frame.
    pub(super) fn book_unpacking(&mut self, frame: &[u8], now: Instant) -> usize {
        let packed = FrameHeader::split(frame).ok().filter(|(header, _)| header.flags.has(Flags::COMPRESSED));
        let Some((codec, (_, packed))) = self.codec.zip(packed) else { return 0 };
        let added = codec.most_unpacked(packed).saturating_sub(packed.len());
        self.bytes.1.reserve(self.bytes.0, added as u64, now);
        added
    }
}

fn class(stream: u16, length: usize) -> Class {
    match stream {
        0 if length <= SESSION_RECORD => Class::Session,
        0 if length <= URGENT_RECORD => Class::Urgent,
        0 => Class::Normal,
        _ if stream == Lane::Fresh.stream_id() => Class::Normal,
        _ if stream >= Lane::Bulk.stream_id() => Class::Bulk,
        topic => Class::of(Lane::Topic(Topic(topic))),
    }
}

/// Why a stream is read no further.
pub(super) enum Stop {
    /// Only this stream has ended. Whatever it still owed shows as a gap in `seq`.
    Stream,
    Connection(CloseReason),
}

impl Stop {
    fn bye(code: ByeCode, reason: impl ToString) -> Self {
        Self::Connection(CloseReason::Local(Bye::new(code, reason.to_string())))
    }
}

/// One stream.
pub(super) struct Reader {
    pub(super) slot: StreamIndex,
    pub(super) input: RecvBuffer,
    /// Its id and keys, once the id has arrived.
    opener: Option<(u16, Opener)>,
    /// When to look again at the next record, which is here and paid for.
    pub(super) due: Option<Instant>,
    ticket: Option<Ticket>,
}

impl Reader {
    pub(super) fn control(input: RecvBuffer, keys: &Keys) -> Self {
        Self { slot: StreamIndex::CONTROL, input, opener: Some((0, keys.opener(0))), due: None, ticket: None }
    }

    pub(super) fn new(slot: StreamIndex) -> Self {
        Self { slot, input: RecvBuffer::default(), opener: None, due: None, ticket: None }
    }

    /// The next frame. While this is pending, the caller must also wake at [`Reader::due`].
    pub(super) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut dyn Link,
        state: &mut ReadState,
        cap: Option<&Cap>,
        now: Instant,
    ) -> Poll<Result<&[u8], Stop>> {
        let slot = self.slot;
        let (id, opener) = match &mut self.opener {
            Some(known) => known,
            unknown => {
                ready!(self.input.poll_bytes(cx, link, slot, size_of::<u16>())).map_err(|end| stop(slot, end))?;
                let id = self.input.take(size_of::<u16>());
                let id = u16::from_be_bytes([id[0], id[1]]);
                unknown.insert((id, state.claim(id)?))
            }
        };
        let max_record = if state.is_ready { MAX_RECORD } else { PENDING_RECORD };
        let length = ready!(self.input.poll_record(cx, link, slot, max_record)).map_err(|end| stop(slot, end))?;
        if *self.due.get_or_insert_with(|| state.reserve(length, now)) > now {
            return Poll::Pending;
        }
        self.due = cap.and_then(|cap| cap.wait(&mut self.ticket, class(*id, length), length, now));
        if self.due.is_some() {
            state.stalled_until = state.stalled_until.max(self.due);
            return Poll::Pending;
        }
        Poll::Ready(opener.open(self.input.take(length)).map_err(|error| Stop::bye(ByeCode::AEAD, error)))
    }
}

fn stop(slot: StreamIndex, end: StreamError) -> Stop {
    match end {
        StreamError::Reset | StreamError::TooLong { .. } => Stop::bye(ByeCode::GENERIC, end),
        // A lost connection shows on every stream, and stream 0 may still hold the BYE that explains it.
        _ if slot != StreamIndex::CONTROL => Stop::Stream,
        _ => Stop::Connection(CloseReason::Lost(end.to_string())),
    }
}
