//! A handler in which wishes wait for somebody else to answer them: a program over RPC, or a person.
//!
//! Wishes are admitted only while a consumer holds a lease on the queue. Under review, none can be answered with
//! anything but a no until it is approved, and a revised wish must be approved again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

use crate::codes::{ErrorCode, Reason};
use crate::handler::{Answer, Asker, Conversation, Handler, Request, Work};
use crate::message::Fault;
use crate::payload::{Decline, Knock};

/// Why a queued wish cannot be approved or answered.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum WishQueueError {
    #[error("wish {0} is not waiting: it was answered, or its asker has left")]
    Gone(u64),
    #[error("wish {0} has not been approved")]
    NotApproved(u64),
    #[error("wish {0} has been revised; review it again")]
    Revised(u64),
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// A wish in a [`WishQueue`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct QueuedWish {
    /// Its number in the queue.
    pub id: u64,
    /// Whether it may be granted. Without review, every wish may.
    pub approved: bool,
    /// The wish.
    #[serde(flatten)]
    pub request: Request,
}

struct Entry {
    conversation: Conversation,
    is_reviewed: bool,
    approved: Option<u8>,
    is_taken: bool,
}

impl Entry {
    fn is_approved(&self) -> bool {
        !self.is_reviewed || self.approved == Some(self.conversation.request().rev)
    }

    fn shown(&self, id: u64) -> QueuedWish {
        QueuedWish { id, approved: self.is_approved(), request: self.conversation.request().clone() }
    }
}

#[derive(Default)]
struct State {
    /// As many as the agent's policy allows conversations.
    wishes: BTreeMap<u64, Entry>,
    lease_until: Option<Instant>,
    review: bool,
    /// Changes when another consumer takes over.
    generation: u64,
}

/// Where one agent's wishes wait.
pub struct WishQueue {
    state: watch::Sender<State>,
    numbers: Arc<AtomicU64>,
}

/// Takes a wish out of the queue, however its work ends.
struct Removal<'a>(&'a WishQueue, u64);

impl Drop for Removal<'_> {
    fn drop(&mut self) {
        self.0.state.send_modify(|state| _ = state.wishes.remove(&self.1));
    }
}

impl WishQueue {
    /// A queue with no consumer. Queues that share `numbers` never give two wishes the same one.
    pub fn new(numbers: Arc<AtomicU64>) -> Self {
        Self { state: watch::Sender::default(), numbers }
    }

    /// Starts afresh, with or without review. Those who are waiting are told that nobody is there.
    pub fn reset(&self, review: bool) {
        self.state.send_modify(|state| {
            (state.review, state.lease_until, state.generation) = (review, None, state.generation + 1);
        });
    }

    /// Makes the consumer's lease last for at least `time` from now.
    pub fn extend_lease(&self, time: Duration) {
        self.state.send_if_modified(|state| {
            state.lease_until = state.lease_until.max(Some(Instant::now() + time));
            false
        });
    }

    /// The wishes that are open, the oldest first.
    pub fn list(&self) -> Vec<QueuedWish> {
        self.state.borrow().wishes.iter().map(|(&id, entry)| entry.shown(id)).collect()
    }

    /// Whether this wish is open.
    pub fn contains(&self, id: u64) -> bool {
        self.state.borrow().wishes.contains_key(&id)
    }

    /// The oldest wish that has not been given out yet, if there is one within `wait` and before a reset.
    pub async fn next(&self, wait: Duration) -> Option<QueuedWish> {
        let (mut changes, generation) = (self.state.subscribe(), self.state.borrow().generation);
        let next = async {
            loop {
                let (mut taken, mut is_over) = (None, false);
                self.state.send_if_modified(|state| {
                    is_over = state.generation != generation;
                    if let Some((&id, entry)) = state.wishes.iter_mut().find(|(_, it)| !it.is_taken && !is_over) {
                        (entry.is_taken, taken) = (true, Some(entry.shown(id)));
                    }
                    false
                });
                if taken.is_some() || is_over {
                    return taken;
                }
                changes.changed().await.ok()?;
            }
        };
        timeout(wait, next).await.ok()?
    }

    /// The wish once it has been approved or revised, or after `wait`; or `None` as soon as it is over.
    /// `approved` is what the caller knows of it.
    pub async fn watch(&self, id: u64, approved: bool, wait: Duration) -> Option<QueuedWish> {
        let is_news = |state: &State| state.wishes.get(&id).is_none_or(|entry| entry.is_approved() != approved);
        _ = timeout(wait, self.state.subscribe().wait_for(is_news)).await;
        self.state.borrow().wishes.get(&id).map(|entry| entry.shown(id))
    }

    /// Lets this revision of a wish be granted.
    pub fn approve(&self, id: u64, rev: u8) -> Result<(), WishQueueError> {
        self.change(id, |entry| {
            (entry.conversation.request().rev == rev)
                .then(|| entry.approved = Some(rev))
                .ok_or(WishQueueError::Revised(id))
        })
    }

    /// Answers a wish. After a counter-proposal, this waits for the revised wish and gives it.
    pub async fn answer(self: Arc<Self>, id: u64, answer: Answer) -> Result<Option<QueuedWish>, WishQueueError> {
        let (is_no, is_counter) =
            (matches!(answer, Answer::Decline(_) | Answer::Error(_)), matches!(answer, Answer::Counter(_)));
        let mut conversation = self.change(id, |entry| {
            if !is_no && !entry.is_approved() {
                return Err(WishQueueError::NotApproved(id));
            }
            // From here until the revision is in the queue, nothing is approved.
            entry.approved = entry.approved.filter(|_| !is_counter);
            Ok(entry.conversation.clone())
        })?;
        // In a task of its own, so that the revision reaches the queue even if the caller has gone.
        let task = tokio::spawn(async move {
            let said = conversation.answer(answer).await;
            if !is_counter {
                return Ok(said.map(|()| None)?);
            }
            self.change(id, |entry| {
                entry.approved = said.is_err().then_some(conversation.request().rev);
                entry.conversation = conversation;
                Ok(said.map(|()| Some(entry.shown(id)))?)
            })
        });
        task.await.map_err(|_| WishQueueError::Gone(id))?
    }

    fn change<T>(
        &self,
        id: u64,
        change: impl FnOnce(&mut Entry) -> Result<T, WishQueueError>,
    ) -> Result<T, WishQueueError> {
        let mut outcome = Err(WishQueueError::Gone(id));
        self.state.send_if_modified(|state| state.wishes.get_mut(&id).map(|it| outcome = change(it)).is_some());
        outcome
    }

    /// Resolves when the lease of this generation's consumer has ended.
    async fn lease_ended(&self, generation: u64) {
        let mut changes = self.state.subscribe();
        loop {
            let until = Some(changes.borrow_and_update())
                .filter(|it| it.generation == generation)
                .and_then(|it| it.lease_until);
            let Some(until) = until.filter(|&until| until > Instant::now()) else { return };
            tokio::select! {
                () = sleep_until(until) => {}
                _ = changes.changed() => {}
            }
        }
    }
}

impl Handler for WishQueue {
    fn welcome(&self, _: &Asker, _: &Knock) -> Result<(), Decline> {
        match self.state.borrow().lease_until > Some(Instant::now()) {
            true => Ok(()),
            false => Err(Decline::new(Reason::ResourceUnavailable, "nobody is serving this agent's wishes")),
        }
    }

    fn handle(self: Arc<Self>, mut conversation: Conversation) -> Work {
        Box::pin(async move {
            let (id, mut generation) = (self.numbers.fetch_add(1, Ordering::Relaxed), 0);
            self.state.send_modify(|state| {
                let (conversation, is_reviewed) = (conversation.clone(), state.review);
                state.wishes.insert(id, Entry { conversation, is_reviewed, approved: None, is_taken: false });
                generation = state.generation;
            });
            let removal = Removal(&self, id);
            tokio::select! {
                () = conversation.ended() => return,
                () = self.lease_ended(generation) => drop(removal),
            }
            let left = Fault::new(ErrorCode::InternalError, "the program that served this agent has stopped");
            _ = conversation.answer(Answer::Error(left)).await;
        })
    }
}
