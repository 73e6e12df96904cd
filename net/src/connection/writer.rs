//! Seals what waits in the outbox and hands it to the link, the most urgent first.
//!
//! A frame gets its `seq` and is sealed only when its stream has taken everything before it. So at most one batch a
//! stream is ever committed, and all else can still be overtaken.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use animesh_handshake::{Keys, RECORD_OVERHEAD, Sealer};
use animesh_wire::{Encoded, Features, Lane};
use bytes::Bytes;

use crate::bandwidth::{Cap, Class, Ticket, earliest};
use crate::link::{Link, StreamError, StreamIndex};
use crate::local::LocalNode;
use crate::outbox::{Queue, Queues};
use crate::peer::Shared;

/// Frames are sealed into one buffer until it holds this much.
const BATCH: usize = 64 * 1024;
/// Bytes that are sealed before the task looks at its other work.
const WRITE_BUDGET: usize = 256 * 1024;
/// A sealed batch that has waited this long goes before all but the urgent lanes, or its `seq` would be missed.
const MAX_SEALED_WAIT: Duration = Duration::from_secs(5);

struct Stream {
    slot: StreamIndex,
    /// The queues that it carries.
    queues: Queues,
    priority: i32,
    sealer: Sealer,
    /// What must precede its next records: M4 on stream 0, the id on any other.
    preamble: Vec<u8>,
    /// What the link has not finished with, and when it was sealed.
    unwritten: Option<(Bytes, Instant)>,
    /// The size of the buffer behind that.
    sealed: usize,
}

pub(super) struct Writer {
    keys: Keys,
    features: Features,
    /// The most urgent first, so stream 0 leads.
    streams: Vec<Stream>,
    /// The queues that have a stream.
    routed: Queues,
    seq: u32,
    /// Under an upload cap: the ticket of each queue's first message.
    tickets: Vec<Option<Ticket>>,
}

impl Writer {
    pub(super) fn new(keys: Keys, features: Features, preamble: Vec<u8>) -> Self {
        let (queues, sealer) = (Queues::CONTROL, keys.sealer(0));
        let control = Stream {
            slot: StreamIndex::CONTROL,
            queues,
            priority: i32::MAX,
            sealer,
            preamble,
            unwritten: None,
            sealed: 0,
        };
        Self { keys, features, streams: vec![control], routed: queues, seq: 0, tickets: Vec::new() }
    }

    /// Writes what the link takes. Returns when the upload cap lets more go, if that is what holds it up.
    pub(super) fn write(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut dyn Link,
        (local, shared): (&LocalNode, &Shared),
        now: Instant,
    ) -> Result<Option<Instant>, StreamError> {
        for queue in shared.outbox.filled().without(self.routed).iter() {
            self.route(queue, link);
        }
        // A BYE does not wait for the cap.
        let cap = local.upload.as_ref().filter(|_| !shared.outbox.is_closed());
        let (mut sealed, mut wake_at) = (0, None);
        let urgent = self.streams.partition_point(|stream| stream.priority >= Lane::Control.priority());
        for index in 0..self.streams.len() {
            if index == urgent {
                for overdue in self.streams[urgent..].iter_mut().filter(|stream| stream.is_overdue(now)) {
                    let _ = overdue.poll_flush(cx, link)?;
                }
            }
            let stream = &mut self.streams[index];
            while stream.poll_flush(cx, link)?.is_ready() && shared.outbox.filled().meets(stream.queues) {
                if sealed >= WRITE_BUDGET {
                    cx.waker().wake_by_ref();
                    return Ok(None);
                }
                let batch = shared.outbox.take(stream.queues, BATCH, |queue, message| {
                    let wait = cap.and_then(|cap| wait(&mut self.tickets, cap, queue, message, now));
                    wake_at = earliest(wake_at, wait);
                    wait.is_none()
                });
                if batch.is_empty() {
                    break;
                }
                let bytes = stream.seal(&batch, &mut self.seq, self.features, now);
                shared.meter.sent.fetch_add(bytes as u64, Relaxed);
                local.meter.sent.fetch_add(bytes as u64, Relaxed);
                sealed += bytes;
            }
        }
        Ok(wake_at)
    }

    /// The bytes that are sealed and wait for the link.
    pub(super) fn held(&self) -> usize {
        self.streams.iter().filter(|stream| stream.unwritten.is_some()).map(|stream| stream.sealed).sum()
    }

    /// Whether stream 0 has taken all that was sealed for it.
    pub(super) fn control_is_flushed(&self) -> bool {
        self.streams[0].unwritten.is_none()
    }

    /// Gives up on every stream but 0. Their queues must be empty.
    pub(super) fn keep_only_control(&mut self) {
        self.streams.truncate(1);
    }

    /// Gives a queue its own stream, or stream 0 on a link that has none to give. The choice is for good, so no
    /// stream id is sealed for twice.
    fn route(&mut self, queue: Queue, link: &mut dyn Link) {
        self.routed.insert(queue);
        let (id, priority) = (queue.lane().stream_id(), queue.lane().priority());
        let Some(slot) = link.open(priority >= Lane::Control.priority()) else {
            return self.streams[0].queues.insert(queue);
        };
        let (sealer, preamble) = (self.keys.sealer(id), id.to_be_bytes().to_vec());
        let mut stream =
            Stream { slot, queues: Queues::default(), priority, sealer, preamble, unwritten: None, sealed: 0 };
        stream.queues.insert(queue);
        self.streams.reserve_exact(1);
        self.streams.insert(self.streams.partition_point(|other| other.priority >= priority), stream);
    }
}

impl Stream {
    fn is_overdue(&self, now: Instant) -> bool {
        self.unwritten.as_ref().is_some_and(|(_, sealed)| now >= *sealed + MAX_SEALED_WAIT)
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>, link: &mut dyn Link) -> Poll<Result<(), StreamError>> {
        if let Some((bytes, _)) = &mut self.unwritten {
            std::task::ready!(link.poll_write(cx, self.slot, bytes))?;
            self.unwritten = None;
        }
        Poll::Ready(Ok(()))
    }

    /// Seals `batch` into the very buffer that the link is given, and returns the length of its records.
    fn seal(&mut self, batch: &[Encoded], seq: &mut u32, features: Features, now: Instant) -> usize {
        let mut out = std::mem::take(&mut self.preamble);
        let start = out.len();
        out.reserve_exact(batch.iter().map(|message| message.frame_len() + RECORD_OVERHEAD).sum());
        for message in batch {
            *seq = seq.wrapping_add(1);
            let (header, payload) = message.frame(*seq, features);
            self.sealer.seal(&[&header.to_bytes(), payload], &mut out);
        }
        let records = out.len() - start;
        self.sealed = out.len();
        // Compression can leave most of it unused, and the link counts only the length against its bounds.
        self.unwritten = Some((out.into_boxed_slice().into(), now));
        records
    }
}

/// When to ask again for a queue's first message, unless it may go now.
fn wait(
    tickets: &mut Vec<Option<Ticket>>,
    cap: &Cap,
    queue: Queue,
    message: &Encoded,
    now: Instant,
) -> Option<Instant> {
    let class = if queue == Queue::SESSION { Class::Session } else { Class::of(queue.lane()) };
    tickets.resize(Queue::COUNT, None);
    cap.wait(&mut tickets[queue.0], class, message.frame_len() + RECORD_OVERHEAD, now)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::task::Waker;

    use animesh_handshake::{Aead, Dialer, Exchange, SecretKey};
    use animesh_wire::{Hash, MessageId, Payload, Topic};
    use bytes::Buf;

    use super::*;
    use crate::NetConfig;

    /// Streams that share one window, as QUIC's do.
    struct Narrow {
        window: usize,
        taken: Vec<usize>,
    }

    impl Link for Narrow {
        fn poll_read(&mut self, _: &mut Context<'_>, _: StreamIndex, _: &mut [u8]) -> Poll<Result<usize, StreamError>> {
            Poll::Pending
        }

        fn poll_write(
            &mut self,
            _: &mut Context<'_>,
            slot: StreamIndex,
            bytes: &mut Bytes,
        ) -> Poll<Result<(), StreamError>> {
            let count = bytes.len().min(self.window);
            bytes.advance(count);
            self.window -= count;
            self.taken[slot.0] += count;
            if bytes.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
        }

        fn poll_finish(&mut self, _: &mut Context<'_>) -> Poll<()> {
            Poll::Ready(())
        }

        fn open(&mut self, _: bool) -> Option<StreamIndex> {
            self.taken.push(0);
            Some(StreamIndex(self.taken.len() - 1))
        }
    }

    #[tokio::test]
    async fn a_saturated_link_serves_blocks_at_once_and_still_finishes_what_it_has_sealed() {
        let (ours, theirs) = (Arc::new(SecretKey::from_seed(&[1; 32])), SecretKey::from_seed(&[2; 32]));
        let local = LocalNode::bind(NetConfig::new(ours, 1, Hash::ZERO)).unwrap();
        let dialer = Dialer::new(&local.hello, Aead::preferred());
        let hello = animesh_wire::Hello { node_id: theirs.node_id(), ..local.hello };
        let (m2, listener) = Exchange::answer(&hello, dialer.m1()).unwrap();
        let keys = dialer.read_m2(&m2).unwrap().verify(&listener.challenge().sign(&theirs), None).unwrap().keys;

        let (mut writer, shared) = (Writer::new(keys, Features::NONE, Vec::new()), Shared::default());
        let (mut link, start) = (Narrow { window: 0, taken: vec![0] }, Instant::now());
        let payload = Payload::new(vec![0; 10_000], false);
        let send = |lane| {
            shared.outbox.push(Encoded { id: MessageId(0), lane, hint: <_>::default(), payload: payload.clone() })
        };
        let mut step = |now| {
            while send(Lane::Topic(Topic::TXS)) {}
            link.window = 20_000;
            writer.write(&mut Context::from_waker(Waker::noop()), &mut link, (&local, &shared), now).unwrap();
            link.taken.clone()
        };

        // The slots are those of stream 0, the transactions, the bulk frame and the block.
        send(Lane::Bulk);
        assert_eq!(step(start), [0, 20_000, 0]);
        assert_eq!(step(start + MAX_SEALED_WAIT / 2), [0, 40_000, 0]);
        send(Lane::Topic(Topic::BLOCKS));
        assert_eq!(step(start + MAX_SEALED_WAIT)[3], 10_042);
        let taken = (0..4).map(|_| step(start + MAX_SEALED_WAIT)).last().unwrap();
        assert_eq!(taken[2], 10_042);
    }
}
