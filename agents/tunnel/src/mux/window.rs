//! The receiving half of a substream: what is unread, and how much more the sender is allowed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

use crate::limits::{FRAME_OVERHEAD, INITIAL_WINDOW, MAX_UNREAD, MAX_WINDOW};

/// Counts the unread bytes of many sessions against [`MAX_UNREAD`]. Clones share the count.
#[derive(Clone, Debug, Default)]
pub struct UnreadBytes(Arc<AtomicUsize>);

impl UnreadBytes {
    /// The count.
    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

pub(super) struct ReceiveWindow {
    unread: VecDeque<Bytes>,
    unread_bytes: usize,
    size: usize,
    /// What has been read and not yet granted again.
    owed: usize,
    /// The sender has run out of credit since the window last grew.
    pub(super) was_blocked: bool,
    total: UnreadBytes,
}

fn weight(data: &Bytes) -> usize {
    data.len() + FRAME_OVERHEAD
}

impl ReceiveWindow {
    pub(super) fn new(total: UnreadBytes) -> Self {
        Self { unread: VecDeque::new(), unread_bytes: 0, size: INITIAL_WINDOW, owed: 0, was_blocked: false, total }
    }

    pub(super) fn is_granted(&self, data: &Bytes) -> bool {
        self.unread_bytes + self.owed + weight(data) <= self.size
    }

    pub(super) fn has_memory_for(&self, data: &Bytes) -> bool {
        self.unread_bytes + weight(data) <= INITIAL_WINDOW || self.total.get() < MAX_UNREAD
    }

    pub(super) fn push(&mut self, data: Bytes) {
        self.count(self.unread_bytes + weight(&data));
        self.unread.push_back(data);
    }

    pub(super) fn pop(&mut self) -> Option<Bytes> {
        let data = self.unread.pop_front()?;
        self.count(self.unread_bytes - weight(&data));
        self.owed += weight(&data);
        Some(data)
    }

    pub(super) fn clear(&mut self) {
        self.unread.clear();
        self.count(0);
    }

    fn count(&mut self, bytes: usize) {
        let [before, after] = [self.unread_bytes, bytes].map(|bytes| bytes.saturating_sub(INITIAL_WINDOW));
        if before != after {
            self.total.0.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
        }
        self.unread_bytes = bytes;
    }

    /// The credit that is due. If the sender has waited and the reader is waiting too, the window is what holds them up.
    pub(super) fn take_credit(&mut self) -> Option<u32> {
        if self.unread.is_empty() && std::mem::take(&mut self.was_blocked) && self.total.get() < MAX_UNREAD / 2 {
            let more = self.size.min(MAX_WINDOW - self.size);
            (self.size, self.owed) = (self.size + more, self.owed + more);
        }
        (self.owed >= self.size / 4).then(|| std::mem::take(&mut self.owed) as u32)
    }
}

impl Drop for ReceiveWindow {
    fn drop(&mut self) {
        self.count(0);
    }
}
