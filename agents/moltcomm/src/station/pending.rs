//! Frames that have been read and wait for the disk or for a route, and the bounds on their bytes.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::link::Link;
use crate::limits::{LIGHT_LOAD, MAX_IN_HAND, MAX_WAITING, WAITING_RESERVE};
use crate::{Code, Message, Refusal};

/// Room for the frames of all links that wait for one thing. Heavy senders cannot take it all from light ones.
pub(super) struct Pool {
    common: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
}

impl Default for Pool {
    fn default() -> Self {
        Self { common: Semaphore::new(MAX_WAITING).into(), reserve: Semaphore::new(WAITING_RESERVE).into() }
    }
}

/// A frame that has been read, and counts against its link until this is dropped.
pub(super) struct InHand {
    pub(super) link: Arc<Link>,
    pub(super) json: Vec<u8>,
    pub(super) room: OwnedSemaphorePermit,
    pub(super) _share: Option<OwnedSemaphorePermit>,
}

impl InHand {
    /// Counts it against `pool` as well, before it is left to wait. `message` is what it says.
    pub(super) fn wait_in(self, pool: &Pool, message: &Message) -> Result<Self, Refusal> {
        let take = |from: &Arc<Semaphore>| from.clone().try_acquire_many_owned(self.room.num_permits() as u32).ok();
        let is_light = MAX_IN_HAND - self.room.semaphore().available_permits() <= LIGHT_LOAD;
        match take(&pool.common).or_else(|| is_light.then(|| take(&pool.reserve))?) {
            None => Err(message.refuse(Code::RateLimit, "too much is waiting at this node")),
            _share => Ok(Self { _share, ..self }),
        }
    }
}
