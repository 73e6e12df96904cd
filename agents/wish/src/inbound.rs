//! One asker at one agent: whether it is admitted, what it may take, and the violations that count against it.
//!
//! A contact has its conversation slot from the KNOCK on. A non-contact gets one only with a whole WISH, since KNOCKs
//! from new keys cost nothing, and silence after them would otherwise keep other non-contacts out.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use animesh_guard::{PendingLimiter, Permit};
use tokio::sync::OwnedSemaphorePermit;

use crate::abuse::{AbuseTracker, Pair, Quota, Violation};
use crate::agent::Agent;
use crate::channel::out_of_turn;
use crate::codes::{ErrorCode, Reason, Stage};
use crate::handler::Asker;
use crate::identity::{Contact, is_id};
use crate::limits::SMALL_WISH;
use crate::message::{Fault, Message, check_size};
use crate::payload::{Decline, Knock, read};
use crate::policy::Policy;

pub(crate) struct Inbound<'a> {
    pub agent: Arc<Agent>,
    pub asker: Asker,
    pub policy: Policy,
    pub quota: &'a Quota,
    pub welcomed: &'a PendingLimiter,
    pub permit: Option<&'a Permit>,
}

/// One of an agent's conversations, with the memory of its wish, until it is dropped.
pub(crate) struct Slot {
    agent: Arc<Agent>,
    memory: Option<OwnedSemaphorePermit>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.agent.conversations.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Inbound<'_> {
    pub fn read_knock(&self, message: Message, size: usize) -> Result<Knock, Fault> {
        check_size(Some(Stage::Knock), size, usize::MAX)?;
        if message.stage != Stage::Knock {
            return Err(out_of_turn(message.stage, Stage::Knock));
        }
        if message.counter != 1 {
            return Err(Fault::new(ErrorCode::CounterMismatch, "the counter of a KNOCK is 1"));
        }
        let fits = self.asker.key.map_or(is_id(&message.from), |key| Contact::new(&message.from, key).is_ok());
        if !fits || message.to != self.agent.identity.id() {
            return Err(Fault::new(ErrorCode::AuthenticationFailed, "the ids in the KNOCK do not fit the keys"));
        }
        let knock: Knock = read(Stage::Knock, message.payload)?;
        knock.check().map(|()| knock)
    }

    /// Answers a KNOCK. Only a contact gets its slot at once.
    pub async fn admit(&self, knock: &Knock, size: usize) -> Result<Option<Slot>, Decline> {
        if self.agent.blocklist().borrow().holds(&self.asker) {
            return Err(Decline::new(Reason::Blocked, "You are blocked"));
        }
        self.policy.consents(&self.asker)?;
        // Before the rates, so that an asker who comes back when it was told to is not blocked for it.
        let slot = self.new_slot()?;
        self.unless_evicted(async {}).await?;
        if let Err(wait) = self.with_tracker(|tracker, pair, now| tracker.knock(pair, size, now)) {
            self.count(Violation::Rate);
            let decline = Decline::new(Reason::RateLimited, "too many wishes or too much data lately");
            return Err(Decline { retry: Some(whole_seconds(wait)), ..decline });
        }
        self.agent.handler.welcome(&self.asker, knock)?;
        match self.permit {
            Some(permit) if self.asker.contact => permit.release(),
            Some(permit) => permit.move_to(self.welcomed),
            None => {}
        }
        // It may have been evicted just before it moved.
        self.unless_evicted(async { self.asker.contact.then_some(slot) }).await
    }

    /// Gives a wish that takes `weight` bytes its slot, unless it has one, and its memory.
    pub async fn reserve(&self, slot: &mut Option<Slot>, weight: usize) -> Result<(), Decline> {
        let slot = if let Some(slot) = slot { slot } else { slot.insert(self.new_slot()?) };
        slot.memory = None;
        if weight > SMALL_WISH {
            let full = |_| Decline::for_now(Reason::Overloaded, "there is no room for another large wish just now");
            slot.memory = Some(self.quota.memory.clone().try_acquire_many_owned(weight as u32).map_err(full)?);
        }
        self.permit.inspect(|permit| permit.release());
        self.unless_evicted(async {}).await
    }

    /// Runs `work`, unless the connection has been evicted, or is meanwhile.
    pub async fn unless_evicted<T>(&self, work: impl Future<Output = T>) -> Result<T, Decline> {
        let Some(permit) = self.permit else { return Ok(work.await) };
        permit.hold(work).await.ok_or_else(|| Decline::for_now(Reason::Overloaded, "too many are asking at this port"))
    }

    fn new_slot(&self) -> Result<Slot, Decline> {
        let slot = Slot { agent: self.agent.clone(), memory: None };
        let most = self.policy.max_conversations.div_ceil(if self.asker.contact { 1 } else { 2 });
        match self.agent.conversations.fetch_add(1, Ordering::Relaxed) < most {
            true => Ok(slot),
            false => Err(Decline::for_now(Reason::Busy, "this agent has all the conversations that it can hold")),
        }
    }

    pub fn with_tracker<T>(&self, act: impl FnOnce(&mut AbuseTracker, Pair, Instant) -> T) -> T {
        let pair = (self.agent.identity.contact().key(), self.asker.fingerprint());
        act(&mut self.quota.tracker.lock(), pair, Instant::now())
    }

    /// Counts a fault in one of its messages as the asker's violation. Those who may not ask anyway are not counted, or
    /// anyone could fill the blocklist and so push others off it.
    pub fn report_fault(&self, fault: &Fault) {
        if let Some(violation) = Violation::of(fault.code).filter(|_| self.policy.consents(&self.asker).is_ok()) {
            self.count(violation);
        }
    }

    pub fn count(&self, violation: Violation) {
        if let Some((reason, count)) = self.with_tracker(|tracker, pair, now| tracker.violation(pair, violation, now))
            && self.agent.blocklist().send_if_modified(|list| list.block_automatically(&self.asker, reason, count))
        {
            tracing::info!("{} has blocked {} for {reason}", self.agent.identity.id(), self.asker.from);
        }
    }
}

pub(crate) fn whole_seconds(time: Duration) -> u32 {
    time.as_secs_f64().ceil() as u32
}
