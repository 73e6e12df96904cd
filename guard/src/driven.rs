//! A state machine behind a lock, with a timer that wakes it when it asks to be woken.

use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// A machine, its lock and its timer. The clock is tokio's, which a test can pause.
pub struct Driven<M> {
    state: Mutex<State<M>>,
    next_timeout: fn(&M) -> Option<Instant>,
    sooner: Notify,
}

struct State<M> {
    machine: M,
    /// When the timer will next fire. It is reset only for an earlier time, so most events do not touch it.
    deadline: Option<Instant>,
}

fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

impl<M> Driven<M> {
    /// `next_timeout` says when the machine wants to be woken.
    pub fn new(machine: M, next_timeout: fn(&M) -> Option<Instant>) -> Self {
        Self { state: Mutex::new(State { machine, deadline: None }), next_timeout, sooner: Notify::new() }
    }

    /// Looks at the machine.
    pub fn read<T>(&self, look: impl FnOnce(&M) -> T) -> T {
        look(&self.state.lock().machine)
    }

    /// Gives the machine an event. The time is read under the lock, so that it never runs backwards.
    ///
    /// `step` must not touch another machine: no two of these locks are ever held together.
    pub fn step<T>(&self, step: impl FnOnce(&mut M, Instant) -> T) -> T {
        let mut state = self.state.lock();
        let result = step(&mut state.machine, now());
        if let Some(due) = (self.next_timeout)(&state.machine)
            && state.deadline.is_none_or(|deadline| due < deadline)
        {
            state.deadline = Some(due);
            self.sooner.notify_one();
        }
        result
    }

    /// Calls `on_timeout` whenever the machine's time has come, for ever.
    pub async fn run_timer(&self, on_timeout: impl Fn()) {
        loop {
            let deadline = {
                let mut state = self.state.lock();
                state.deadline = (self.next_timeout)(&state.machine);
                state.deadline
            };
            match deadline {
                Some(deadline) if deadline <= now() => {
                    on_timeout();
                    tokio::task::coop::consume_budget().await;
                }
                Some(deadline) => _ = tokio::time::timeout_at(deadline.into(), self.sooner.notified()).await,
                None => self.sooner.notified().await,
            }
        }
    }
}
