//! Retrying, until the recipient signs for a message or its deadline passes.
//!
//! Each recipient's lane has a task of its own, so one that is away delays no other. A lane sends its oldest messages
//! first, a window at a time, by each way that is known.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::TokenBucket;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::addrs::Scope;
use super::dial::AgentContext;
use super::link::Link;
use super::network::{Place, Sighting};
use super::outbox::{Hosted, LaneKey, Outbox};
use super::state::{BACKOFF, backoff};
use crate::identity::uuid;
use crate::limits::{ANSWER_TIMEOUT, BYTES_PER_TOKEN, MAX_PLACES, OUTBOX_RATE};
use crate::mail::{Change, Outcome, Parcel};
use crate::station::Station;
use crate::{Addr, Body, Draft, Id, Letter, MailError, Message, Receipt, Relay, Status, millis, unix_ms};

/// One way that may lead to a recipient.
enum Way {
    Hosted(Arc<Hosted>),
    Client(Arc<Link>),
    Station(Place),
    Address(Addr, Scope),
    Relay(Relay),
}

impl AgentContext {
    pub(super) async fn post(&self, draft: Draft) -> Result<Receipt, MailError> {
        draft.check()?;
        let Draft { to, msg, id, via, ttl } = draft;
        let (id, from) = (id.unwrap_or_else(|| uuid(rand::random())), self.hosted.agent.identity.id().clone());
        let parcel = Parcel { id, from, to, msg, via, deadline_ts: unix_ms() + millis(ttl) };
        let receipt = parcel.receipt(Status::Pending, None);
        // In a task, so that the message is taken up even if the caller does not stay for the commit.
        let (committed, (tell, outcome)) = (self.hosted.agent.mailbox.change(Change::Post(parcel)), oneshot::channel());
        let waker = self.hosted.clone();
        self.state.spawn(async move {
            _ = tell.send(committed.await);
            waker.outbox.posted.notify_one();
        });
        match outcome.await.map_err(|_| MailError::Closed)?? {
            Outcome::Done => Ok(receipt),
            Outcome::Repeat => Ok(self.hosted.receipt(&receipt.id, Duration::ZERO).await?.unwrap_or(receipt)),
            Outcome::Clash => Err(MailError::IdTaken),
            Outcome::Full => Err(MailError::OutboxFull),
        }
    }

    /// Puts what is in the outbox on disk into lanes: all of it at first, and then what is added.
    pub(super) async fn sort_outbox(self) {
        let (mut after, mut failures) = (0, 0);
        loop {
            let parcels = match self.hosted.agent.mailbox.parcels(after).await {
                Ok(parcels) => parcels,
                Err(error) => {
                    if failures == 0 {
                        warn!("{error}");
                    }
                    sleep(backoff(failures)).await;
                    failures += 1;
                    continue;
                }
            };
            for (place, parcel) in parcels {
                if let Some(key) = self.hosted.take_up(place, parcel) {
                    self.state.spawn_for(&self.hosted, self.clone().run_lane(key));
                }
                after = place;
            }
            failures = 0;
            self.hosted.outbox.posted.notified().await;
        }
    }

    async fn run_lane(self, key: LaneKey) {
        let Some(wake) = self.hosted.outbox.waker(&key) else { return };
        let (mut failures, mut pace) = (0, TokenBucket::default());
        loop {
            if let Err(error) = self.hosted.settle(&key).await {
                warn!("{error}");
                sleep(BACKOFF[1]).await;
                continue;
            }
            let Some((window, deadline)) = self.hosted.outbox.window(&key) else { return };
            if deadline <= unix_ms() {
                continue;
            }
            let tokens = window.iter().map(|parcel| 1 + (parcel.msg.len() / BYTES_PER_TOKEN) as u64).sum();
            while let Err(pause) = pace.take(OUTBOX_RATE, tokens, Instant::now()) {
                sleep(pause).await;
            }
            let round = async {
                self.try_ways(&key, &window, &wake).await;
                if !self.hosted.outbox.any(&window, |entry| !entry.is_delivered) {
                    failures = 0;
                    return;
                }
                // This round's refusals must not count as a reason to end the pause.
                std::pin::pin!(wake.notified()).enable();
                _ = self.hosted.settle(&key).await;
                // A new message or a late answer cuts the pause short, but not to nothing.
                sleep(backoff(0)).await;
                _ = timeout(backoff(failures), wake.notified()).await;
                failures += 1;
            };
            tokio::select! {
                () = round => {}
                () = self.news_of(&key.0) => {}
                () = sleep(Duration::from_millis(deadline.saturating_sub(unix_ms()))) => {}
            }
        }
    }

    /// Ends when there is a new sign of where `id` is.
    fn news_of(&self, id: &Id) -> impl Future<Output = ()> {
        let signs = || {
            let sightings = self.state.sightings(id);
            let is_hosted = self.state.hosted(id).is_some();
            let registry = self.state.registry.lock();
            let holder = registry.holder(id).map(|(link, is_proven)| (link.id, is_proven));
            (sightings, is_hosted, holder, registry.record(id, 0).map(|known| known.record.addrs.clone()))
        };
        let (mut news, before) = (self.state.news.subscribe(), signs());
        async move { while news.changed().await.is_ok() && signs() == before {} }
    }

    fn ways(&self, (to, via): &LaneKey) -> Vec<Way> {
        if let Some(addr) = via {
            return vec![Way::Address(addr.clone(), Scope::Machine)];
        }
        if let Some(hosted) = self.state.hosted(to) {
            return vec![Way::Hosted(hosted)];
        }
        let mut ways = Vec::from_iter(self.state.client(to).map(Way::Client));
        ways.extend(
            self.state.sightings(to).into_iter().take(MAX_PLACES).map(|Sighting { place, .. }| Way::Station(place)),
        );
        if let Some(known) = self.state.registry.lock().record(to, unix_ms()) {
            let addrs = known.record.addrs.iter().filter_map(|addr| addr.parse().ok());
            ways.extend(addrs.take(MAX_PLACES).map(|addr| Way::Address(addr, known.scope)));
        }
        ways.extend(self.state.relays.borrow().iter().cloned().map(Way::Relay));
        ways
    }

    async fn try_ways(&self, key: &LaneKey, window: &[Arc<Parcel>], wake: &Notify) {
        let (outbox, ways) = (&self.hosted.outbox, self.ways(key));
        let note = |why: String| outbox.edit(window, |entry| entry.trouble = Some(why.clone()));
        if ways.is_empty() {
            note("no way to the recipient is known: it is offline or unlisted, or the id is wrong".into());
        }
        for way in ways {
            let link = match way {
                Way::Hosted(recipient) => return hand_over(outbox, window, &recipient).await,
                Way::Client(link) => Ok(link),
                Way::Station(place) => self.state.link_to_station(place).await,
                Way::Address(addr, scope) => self.link_to_address(&addr, scope).await,
                Way::Relay(relay) => self.link_to_relay(&relay).await,
            };
            match link {
                Ok(link) => attempt(&self.hosted, window, &link, wake).await,
                Err(why) => note(why),
            }
            if !outbox.any(window, |entry| !entry.is_delivered) {
                return;
            }
        }
        // What this finds is news, which starts the next round.
        if let (Some(network), (to, None)) = (&self.state.network, key) {
            network.search(to).await;
        }
    }
}

/// Sends what is undelivered with a fresh time and signature, and waits for the answers.
async fn attempt(sender: &Hosted, window: &[Arc<Parcel>], link: &Link, wake: &Notify) {
    let (outbox, mut unsent) = (&sender.outbox, Vec::new());
    outbox.edit(window, |entry| {
        if !entry.is_delivered {
            entry.sent_on = Some(link.id);
            unsent.push(entry.parcel.clone());
        }
    });
    for parcel in unsent {
        let body = Body::Direct { msg: parcel.msg.clone() };
        let direct = Message::sign(&sender.agent.identity, parcel.id.clone(), Some(&parcel.to), unix_ms(), body);
        if !link.send(&direct.to_json()) {
            break;
        }
    }
    // Each answer renews the patience, so a slow link is not sent the whole window again. New mail does not.
    let unanswered = || window.chunks(1).filter(|one| outbox.any(one, |entry| entry.sent_on.is_some())).count();
    let mut left = unanswered();
    let why = loop {
        if left == 0 {
            return;
        }
        let progress = async {
            while unanswered() == left {
                wake.notified().await;
            }
        };
        tokio::select! {
            () = progress => left = unanswered(),
            () = link.closed() => break "the connection was lost before an answer came",
            () = sleep(ANSWER_TIMEOUT) => break "no answer came",
        }
    };
    outbox.edit(window, |entry| {
        if entry.sent_on.take().is_some() {
            entry.trouble = Some(why.into());
        }
    });
}

/// Between two agents of one station there is nobody to convince, so nothing is signed.
async fn hand_over(outbox: &Outbox, window: &[Arc<Parcel>], recipient: &Hosted) {
    let commits = Vec::from_iter(window.iter().map(|parcel| {
        let Parcel { id, from, to, msg, .. } = Parcel::clone(parcel);
        recipient.agent.mailbox.change(Change::Receive(Letter { seq: 0, received_ts: unix_ms(), from, id, to, msg }))
    }));
    for (parcel, committed) in window.chunks(1).zip(commits) {
        let trouble = match committed.await {
            Ok(Outcome::Done | Outcome::Repeat) => None,
            Ok(_) => Some("the recipient's inbox is full".to_owned()),
            Err(error) => Some(error.to_string()),
        };
        outbox.edit(parcel, |entry| (entry.is_delivered, entry.trouble) = (trouble.is_none(), trouble.clone()));
    }
}
