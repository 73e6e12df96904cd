//! Gathers one stream's bytes into whole records.
//!
//! A stream has a buffer only while it holds unread bytes. It borrows one from its thread and gives it back, so a
//! thousand idle peers share a handful. A buffer grows with the bytes that arrive, never with the length they claim.

use std::cell::RefCell;
use std::task::{Context, Poll, ready};

use animesh_handshake::LENGTH_PREFIX;

use super::{Link, StreamError, StreamIndex};

/// A new buffer's size: several transactions, so that one read takes all that usually waits.
const FIRST_SIZE: usize = 32 * 1024;
/// Buffers that a thread keeps for the next reader.
const MAX_SPARES: usize = 4;

thread_local! {
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub(crate) struct RecvBuffer {
    /// The unread bytes are `start..end`.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// Whether it passes over spare buffers that have grown, so that unauthenticated peers cannot collect them.
    is_small: bool,
}

impl RecvBuffer {
    /// For a peer that is not READY.
    pub(crate) fn small() -> Self {
        Self { is_small: true, ..Self::default() }
    }

    pub(crate) fn on_ready(&mut self) {
        self.is_small = false;
    }

    /// The size of its buffer.
    pub(crate) fn held(&self) -> usize {
        self.buffer.len()
    }

    /// Waits for a whole record or handshake message of at most `limit` bytes after its prefix, and returns its
    /// length with the prefix.
    pub(crate) fn poll_record(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut dyn Link,
        slot: StreamIndex,
        limit: usize,
    ) -> Poll<Result<usize, StreamError>> {
        ready!(self.poll_bytes(cx, link, slot, LENGTH_PREFIX))?;
        let length = u32::from_be_bytes(std::array::from_fn(|i| self.buffer[self.start + i])) as usize;
        if length > limit {
            return Poll::Ready(Err(StreamError::TooLong { length, limit }));
        }
        self.poll_bytes(cx, link, slot, LENGTH_PREFIX + length).map_ok(|()| LENGTH_PREFIX + length)
    }

    /// Waits until `count` bytes can be taken.
    pub(crate) fn poll_bytes(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut dyn Link,
        slot: StreamIndex,
        count: usize,
    ) -> Poll<Result<(), StreamError>> {
        while self.end - self.start < count {
            self.reserve(count);
            let read = link.poll_read(cx, slot, &mut self.buffer[self.end..]);
            if read.is_pending() && self.is_empty() {
                self.release();
            }
            self.end += ready!(read)?;
        }
        Poll::Ready(Ok(()))
    }

    /// Takes bytes that one of the polls has said are there.
    pub(crate) fn take(&mut self, count: usize) -> &mut [u8] {
        self.start += count;
        &mut self.buffer[self.start - count..self.start]
    }

    fn is_empty(&self) -> bool {
        self.start == self.end
    }

    fn reserve(&mut self, count: usize) {
        if self.buffer.is_empty() {
            let fits = |spare: &mut Vec<u8>| !self.is_small || spare.len() == FIRST_SIZE;
            self.buffer = SPARES.with_borrow_mut(|spares| spares.pop_if(fits)).unwrap_or_else(|| vec![0; FIRST_SIZE]);
        }
        if self.start > 0 && (self.is_empty() || self.start + count > self.buffer.len()) {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.end == self.buffer.len() {
            let size = count.min(2 * self.end);
            self.buffer.reserve_exact(size - self.end);
            self.buffer.resize(size, 0);
        }
    }

    fn release(&mut self) {
        let buffer = std::mem::take(&mut self.buffer);
        (self.start, self.end) = (0, 0);
        SPARES.with_borrow_mut(|spares| spares.extend((spares.len() < MAX_SPARES).then_some(buffer)));
    }
}
