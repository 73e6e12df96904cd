//! Asking for a program at the other end of the RPC: to the end in one call, or as a pending wish that it polls.
//!
//! A pending wish that is not polled within its lease is withdrawn, which ends the work on the other side too.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::BoxFuture;
use animesh_wish::limits::REVIEW_TIME;
use animesh_wish::{Counter, Fault, Notice, Observer, Outcome, Payload, Revision};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout};

use super::agent::WishAgent;
use super::ask::{WishEvent, WishRequest};
use super::options::{AskOptions, seconds};
use crate::context::HostContext;
use crate::limits::MAX_PENDING_WISHES;

/// A wish with the options that say how it is followed.
pub struct PreparedWish {
    request: WishRequest,
    choose: Option<u8>,
    lease: Duration,
}

impl PreparedWish {
    /// Checks a wish and its options.
    pub fn new(from: Arc<WishAgent>, to: &str, task: Payload, options: AskOptions) -> Result<Self, String> {
        let AskOptions { wishp, choose, lease, .. } = options;
        let request = WishRequest::new(from, to, options.wish(task)?, wishp)?;
        Ok(Self { request, choose, lease: seconds("lease", lease)?.unwrap_or(REVIEW_TIME) })
    }

    async fn send(self, cx: &HostContext, pending: Option<&PendingWish>) -> Result<Outcome, Fault> {
        let mut recorder = Recorder { pending, choose: self.choose };
        self.request.send(cx, move |event| recorder.record(event), &mut recorder).await
    }
}

#[derive(Clone, Copy)]
struct Recorder<'a> {
    pending: Option<&'a PendingWish>,
    choose: Option<u8>,
}

impl Recorder<'_> {
    fn record(self, event: WishEvent) {
        if let Some(pending) = self.pending {
            pending.send_modify(|state| state.events.push(event));
        }
    }
}

impl Observer for Recorder<'_> {
    fn notice(&mut self, notice: Notice) {
        self.record(match notice {
            Notice::Welcome(welcome) => WishEvent::Welcome(welcome),
            Notice::Accept(accept) => WishEvent::Accept(accept),
            Notice::Progress(progress) => WishEvent::Progress(progress),
        });
    }

    async fn revise(&mut self, counter: &Counter, task: &Payload) -> Option<Revision> {
        if let Some(option) = self.choose {
            return counter.choose(option, task);
        }
        let (reply, revision) = oneshot::channel();
        self.pending?.send_modify(|state| state.counter = Some((counter.clone(), task.clone(), reply)));
        self.record(WishEvent::Counter(counter.clone()));
        revision.await.ok()
    }
}

struct State {
    /// No more than a conversation has messages.
    events: Vec<WishEvent>,
    /// A counter-proposal that waits for its answer, with the task that it is about.
    counter: Option<(Counter, Payload, oneshot::Sender<Revision>)>,
    outcome: Option<Result<Outcome, Fault>>,
    lease: Duration,
    lease_until: Instant,
}

type PendingWish = watch::Sender<State>;

/// The wishes that are under way, or whose outcome has not been fetched, by number. Clones share them.
#[derive(Clone)]
pub struct PendingWishes {
    cx: Arc<HostContext>,
    by_id: Arc<Mutex<HashMap<u32, PendingWish>>>,
}

impl PendingWishes {
    pub(super) fn new(cx: Arc<HostContext>) -> Self {
        Self { cx, by_id: Arc::default() }
    }

    /// Holds a conversation to its end.
    pub fn ask(&self, wish: PreparedWish) -> BoxFuture<'_, Result<Outcome, Fault>> {
        Box::pin(wish.send(&self.cx, None))
    }

    /// Starts a conversation, and gives the number by which to poll it.
    pub fn start(&self, wish: PreparedWish) -> Result<u32, String> {
        let (lease, mut by_id) = (wish.lease, self.by_id.lock());
        if by_id.len() >= MAX_PENDING_WISHES {
            return Err(format!("{MAX_PENDING_WISHES} wishes are under way or not yet fetched; wait for some to end"));
        }
        let id = std::iter::repeat_with(rand::random).find(|id| !by_id.contains_key(id)).unwrap_or_default();
        let state =
            State { events: Vec::new(), counter: None, outcome: None, lease, lease_until: Instant::now() + lease };
        let (this, pending) = (self.clone(), by_id.entry(id).or_insert(PendingWish::new(state)).clone());
        self.cx.endpoint.spawn(async move {
            let work = async {
                let outcome = wish.send(&this.cx, Some(&pending)).await;
                pending.send_modify(|state| state.outcome = Some(outcome));
                std::future::pending().await
            };
            tokio::select! {
                () = work => {}
                () = lease_ended(pending.subscribe()) => {}
            }
            this.by_id.lock().remove(&id);
        });
        Ok(id)
    }

    /// The events since the last poll, as soon as there are any. Once it has given the outcome, the wish is forgotten.
    pub async fn poll(
        &self,
        id: u32,
        wait: Duration,
    ) -> Result<(Vec<WishEvent>, Option<Result<Outcome, Fault>>), String> {
        let (pending, mut update) = (self.get(id)?, Default::default());
        pending.send_modify(|state| state.lease_until = Instant::now() + wait + state.lease);
        let has_update = |state: &State| !state.events.is_empty() || state.outcome.is_some();
        _ = timeout(wait, pending.subscribe().wait_for(has_update)).await;
        pending.send_modify(|state| {
            state.lease_until = Instant::now() + if state.outcome.is_some() { Duration::ZERO } else { state.lease };
            update = (std::mem::take(&mut state.events), state.outcome.take());
        });
        Ok(update)
    }

    /// Answers a counter-proposal with one of its options, another task, both, or neither, which turns it down.
    pub fn revise(&self, id: u32, option: Option<u8>, task: Option<Payload>) -> Result<(), String> {
        let mut result = Err(format!("the pending wish {id} has no counter-proposal to answer"));
        self.get(id)?.send_modify(|state| {
            let Some((counter, current, _)) = &state.counter else { return };
            let chosen =
                option.map(|option| counter.choose(option, current).ok_or(format!("there is no option {option}")));
            result = chosen.transpose().map(|chosen| {
                let revision = task.map(|task| Revision { option, task }).or(chosen);
                if let Some(((_, _, reply), revision)) = state.counter.take().zip(revision) {
                    _ = reply.send(revision);
                }
            });
        });
        result
    }

    /// Withdraws a wish.
    pub fn cancel(&self, id: u32) -> Result<(), String> {
        self.get(id).map(|pending| pending.send_modify(|state| state.lease_until = Instant::now()))
    }

    fn get(&self, id: u32) -> Result<PendingWish, String> {
        self.by_id
            .lock()
            .get(&id)
            .cloned()
            .ok_or_else(|| format!("there is no pending wish {id}: it is over, or was given up"))
    }
}

async fn lease_ended(mut changes: watch::Receiver<State>) {
    loop {
        let until = changes.borrow_and_update().lease_until;
        tokio::select! {
            () = sleep_until(until) => return,
            _ = changes.changed() => {}
        }
    }
}
