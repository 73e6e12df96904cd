//! Frames that have been read and wait for the disk or for a route, and the bounds on their bytes.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::connection::Connection;
use crate::limits::{LIGHT_LOAD, MAX_IN_FLIGHT, MAX_WAITING, WAITING_RESERVE};
use crate::{Code, Message, Refusal};

/// Room for the frames of all connections that wait for one thing. Heavy senders cannot take it all from light ones.
pub(super) struct FrameBudget {
    common: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
}

impl Default for FrameBudget {
    fn default() -> Self {
        Self { common: Semaphore::new(MAX_WAITING).into(), reserve: Semaphore::new(WAITING_RESERVE).into() }
    }
}

/// A frame that has been read, and counts against its connection until this is dropped.
pub(super) struct InboundFrame {
    pub(super) conn: Arc<Connection>,
    pub(super) json: Vec<u8>,
    pub(super) room: OwnedSemaphorePermit,
    pub(super) _share: Option<OwnedSemaphorePermit>,
}

impl InboundFrame {
    /// Counts it against `pool` as well, before it is left to wait. `message` is what it says.
    pub(super) fn wait_in(self, pool: &FrameBudget, message: &Message) -> Result<Self, Refusal> {
        let take = |from: &Arc<Semaphore>| from.clone().try_acquire_many_owned(self.room.num_permits() as u32).ok();
        let is_light = MAX_IN_FLIGHT - self.room.semaphore().available_permits() <= LIGHT_LOAD;
        match take(&pool.common).or_else(|| is_light.then(|| take(&pool.reserve))?) {
            None => Err(message.refuse(Code::RateLimit, "too much is waiting at this node")),
            _share => Ok(Self { _share, ..self }),
        }
    }
}
