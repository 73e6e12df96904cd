//! Aliases that keep programs for version 0.1 compiling.
#![allow(missing_docs, reason = "each names its replacement")]

#[deprecated = "use `WishQueueError`"]
pub use crate::WishQueueError as DeskError;

#[deprecated = "use `WishQueue`"]
pub type Desk = crate::WishQueue;
#[deprecated = "use `QueuedWish`"]
pub type Waiting = crate::QueuedWish;
#[deprecated = "use `PendingAnswer`"]
pub type Turn = crate::PendingAnswer;

impl crate::WishQueue {
    #[deprecated = "use `extend_lease`"]
    pub fn attend(&self, time: std::time::Duration) {
        self.extend_lease(time);
    }

    #[deprecated = "use `contains`"]
    pub fn holds(&self, id: u64) -> bool {
        self.contains(id)
    }
}

pub(crate) mod limits {
    #[deprecated = "use `MAX_PENDING`"]
    pub const MAX_NEWCOMERS: usize = crate::limits::MAX_PENDING;
}
