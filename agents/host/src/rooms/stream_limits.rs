//! How many streams for rooms a node has at one time.

use std::collections::HashMap;
use std::sync::{Arc, Once, Weak};
use std::time::Instant;

use animesh_guard::{PendingLimiter, RateLimiter};
use animesh_wire::NodeId;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::limits::*;

pub(super) struct StreamLimits {
    pub started: Instant,
    pub listening: Once,
    pub calling: Semaphore,
    pub members: Semaphore,
    /// Each calling node's share of `members`, while it has a stream.
    shares: Mutex<HashMap<NodeId, Weak<Semaphore>>>,
    pub strangers: PendingLimiter,
    pub stranger_rates: Mutex<RateLimiter<NodeId>>,
}

impl StreamLimits {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            listening: Once::new(),
            calling: Semaphore::new(MAX_ROOM_STREAMS),
            members: Semaphore::new(MAX_ROOM_STREAMS),
            shares: Mutex::default(),
            strangers: PendingLimiter::new(MAX_ROOM_STRANGERS, MAX_ROOM_STRANGERS / 2),
            stranger_rates: RateLimiter::new(ROOM_STRANGER_RATE, MAX_ROOM_RATED_NODES).into(),
        }
    }

    pub fn share_of(&self, node: NodeId) -> Arc<Semaphore> {
        let mut shares = self.shares.lock();
        shares.retain(|_, share| share.strong_count() > 0);
        let share =
            shares.get(&node).and_then(Weak::upgrade).unwrap_or_else(|| Semaphore::new(MAX_ROOM_NODE_STREAMS).into());
        shares.insert(node, Arc::downgrade(&share));
        share
    }
}
