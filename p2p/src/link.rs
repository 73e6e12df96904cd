//! The send queues of a link: a circuit that gossip uses as if it were a connection.

use std::collections::VecDeque;

use animesh_wire::{Encoded, Lane};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::limits::{LINK_LANE, MESSAGE_OVERHEAD};

/// The most urgent first.
const LANES: [Lane; 3] = [Lane::Control, Lane::QUIET_TOPICS, Lane::BUSY_TOPICS];

#[derive(Default)]
pub(crate) struct Link {
    /// Each lane's messages, and their bytes.
    lanes: Mutex<[(VecDeque<Encoded>, usize); 3]>,
    filled: Notify,
    /// Tells the link's task to end.
    pub(crate) close: Notify,
}

fn index(lane: Lane) -> usize {
    LANES.iter().position(|&known| known == lane).unwrap_or(0)
}

impl Link {
    /// Gossip keeps the lanes short, so a link whose lane is full is not read, and is closed.
    pub(crate) fn send(&self, message: Encoded) {
        let (messages, bytes) = &mut self.lanes.lock()[index(message.lane)];
        if *bytes >= LINK_LANE {
            return self.close.notify_one();
        }
        *bytes += message.frame_len() + MESSAGE_OVERHEAD;
        messages.push_back(message);
        self.filled.notify_one();
    }

    pub(crate) fn queued_bytes(&self, lane: Lane) -> usize {
        self.lanes.lock()[index(lane)].1
    }

    pub(crate) fn try_next(&self) -> Option<Encoded> {
        self.lanes.lock().iter_mut().find_map(|(messages, bytes)| {
            let message = messages.pop_front()?;
            *bytes -= message.frame_len() + MESSAGE_OVERHEAD;
            Some(message)
        })
    }

    pub(crate) async fn next(&self) -> Encoded {
        loop {
            match self.try_next() {
                Some(message) => return message,
                None => self.filled.notified().await,
            }
        }
    }
}
