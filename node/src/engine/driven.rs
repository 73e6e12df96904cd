//! A state machine behind a lock, with a timer that wakes it when it asks to be woken.

use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// The part of a machine that its timer needs.
pub(super) trait Timed {
    fn next_timeout(&self) -> Option<Instant>;
}

pub(super) struct Driven<M> {
    state: Mutex<State<M>>,
    sooner: Notify,
}

struct State<M> {
    machine: M,
    /// When the timer will next ring. It is told only of an earlier time, so most events do not touch it.
    alarm: Option<Instant>,
}

impl<M: Timed> Driven<M> {
    pub(super) fn new(machine: M) -> Self {
        Self { state: Mutex::new(State { machine, alarm: None }), sooner: Notify::new() }
    }

    /// Looks at the machine.
    pub(super) fn read<T>(&self, look: impl FnOnce(&M) -> T) -> T {
        look(&self.state.lock().machine)
    }

    /// Gives the machine an event. The time is read under the lock, so that it never runs backwards.
    ///
    /// `step` must not touch another machine: no two of these locks are ever held together.
    pub(super) fn step<T>(&self, step: impl FnOnce(&mut M, Instant) -> T) -> T {
        let mut state = self.state.lock();
        let result = step(&mut state.machine, Instant::now());
        if let Some(due) = state.machine.next_timeout()
            && state.alarm.is_none_or(|alarm| due < alarm)
        {
            state.alarm = Some(due);
            self.sooner.notify_one();
        }
        result
    }

    /// Calls `ring` whenever the machine's time has come, for ever.
    pub(super) async fn run_timer(&self, ring: impl Fn()) {
        loop {
            let alarm = {
                let mut state = self.state.lock();
                state.alarm = state.machine.next_timeout();
                state.alarm
            };
            match alarm {
                Some(alarm) if alarm <= Instant::now() => {
                    ring();
                    tokio::task::coop::consume_budget().await;
                }
                Some(alarm) => _ = tokio::time::timeout_at(alarm.into(), self.sooner.notified()).await,
                None => self.sooner.notified().await,
            }
        }
    }
}
