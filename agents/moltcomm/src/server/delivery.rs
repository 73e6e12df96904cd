//! Retrying, until the recipient signs for a message or its deadline passes.
//!
//! Each recipient's queue has a task of its own, so one that is away delays no other. A queue sends its oldest messages
//! first, a window at a time, by each route that is known.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::TokenBucket;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::addrs::Scope;
use super::connection::Connection;
use super::dial::AgentContext;
use super::network::{ProviderRecord, ServerId};
use super::outbox::{HostedAgent, Outbox, QueueKey};
use super::state::{BACKOFF, backoff};
use crate::identity::uuid;
use crate::limits::{ANSWER_TIMEOUT, BYTES_PER_TOKEN, MAX_ROUTES, OUTBOX_RATE};
use crate::mail::{Change, OutboxMessage, Outcome};
use crate::{Addr, Body, Draft, Id, InboxMessage, MailError, Message, Receipt, Relay, Status, millis, unix_ms};

/// A route that may lead to a recipient.
enum Route {
    Hosted(Arc<HostedAgent>),
    Client(Arc<Connection>),
    Server(ServerId),
    Address(Addr, Scope),
    Relay(Relay),
}

impl AgentContext {
    pub(super) async fn post(&self, draft: Draft) -> Result<Receipt, MailError> {
        draft.check()?;
        let Draft { to, msg, id, via, ttl } = draft;
        let (id, from) = (id.unwrap_or_else(|| uuid(rand::random())), self.hosted.agent.identity.id().clone());
        let outgoing = OutboxMessage { id, from, to, msg, via, deadline_ts: unix_ms() + millis(ttl) };
        let receipt = outgoing.receipt(Status::Pending, None);
        // In a task, so that the message is taken up even if the caller does not stay for the commit.
        let (committed, (done, outcome)) =
            (self.hosted.agent.mailbox.change(Change::Post(outgoing)), oneshot::channel());
        let waker = self.hosted.clone();
        self.state.spawn(async move {
            _ = done.send(committed.await);
            waker.outbox.posted.notify_one();
        });
        match outcome.await.map_err(|_| MailError::Closed)?? {
            Outcome::Done => Ok(receipt),
            Outcome::Repeat => Ok(self.hosted.receipt(&receipt.id, Duration::ZERO).await?.unwrap_or(receipt)),
            Outcome::Conflict => Err(MailError::IdTaken),
            Outcome::Full => Err(MailError::OutboxFull),
        }
    }

    /// Puts what is in the outbox on disk into queues: all of it at first, and then what is added.
    pub(super) async fn load_outbox(self) {
        let (mut after, mut failures) = (0, 0);
        loop {
            let outbox_messages = match self.hosted.agent.mailbox.outbox_messages(after).await {
                Ok(outbox_messages) => outbox_messages,
                Err(error) => {
                    if failures == 0 {
                        warn!("{error}");
                    }
                    sleep(backoff(failures)).await;
                    failures += 1;
                    continue;
                }
            };
            for (position, outgoing) in outbox_messages {
                if let Some(key) = self.hosted.enqueue(position, outgoing) {
                    self.state.spawn_for(&self.hosted, self.clone().run_queue(key));
                }
                after = position;
            }
            failures = 0;
            self.hosted.outbox.posted.notified().await;
        }
    }

    async fn run_queue(self, key: QueueKey) {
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
            let tokens = window.iter().map(|outgoing| 1 + (outgoing.msg.len() / BYTES_PER_TOKEN) as u64).sum();
            while let Err(pause) = pace.take(OUTBOX_RATE, tokens, Instant::now()) {
                sleep(pause).await;
            }
            let round = async {
                self.try_routes(&key, &window, &wake).await;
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
                () = self.route_changed(&key.0) => {}
                () = sleep(Duration::from_millis(deadline.saturating_sub(unix_ms()))) => {}
            }
        }
    }

    /// Ends when what is known of where `id` is changes.
    fn route_changed(&self, id: &Id) -> impl Future<Output = ()> {
        let signs = || {
            let providers = self.state.providers(id);
            let is_hosted = self.state.hosted(id).is_some();
            let registry = self.state.registry.lock();
            let holder = registry.holder(id).map(|(conn, is_proven)| (conn.id, is_proven));
            (providers, is_hosted, holder, registry.record(id, 0).map(|known| known.record.addrs.clone()))
        };
        let (mut changed, before) = (self.state.changed.subscribe(), signs());
        async move { while changed.changed().await.is_ok() && signs() == before {} }
    }

    fn routes(&self, (to, via): &QueueKey) -> Vec<Route> {
        if let Some(addr) = via {
            return vec![Route::Address(addr.clone(), Scope::Machine)];
        }
        if let Some(hosted) = self.state.hosted(to) {
            return vec![Route::Hosted(hosted)];
        }
        let mut routes = Vec::from_iter(self.state.client(to).map(Route::Client));
        routes.extend(
            self.state
                .providers(to)
                .into_iter()
                .take(MAX_ROUTES)
                .map(|ProviderRecord { place: server, .. }| Route::Server(server)),
        );
        if let Some(known) = self.state.registry.lock().record(to, unix_ms()) {
            let addrs = known.record.addrs.iter().filter_map(|addr| addr.parse().ok());
            routes.extend(addrs.take(MAX_ROUTES).map(|addr| Route::Address(addr, known.scope)));
        }
        routes.extend(self.state.relays.borrow().iter().cloned().map(Route::Relay));
        routes
    }

    async fn try_routes(&self, key: &QueueKey, window: &[Arc<OutboxMessage>], wake: &Notify) {
        let (outbox, routes) = (&self.hosted.outbox, self.routes(key));
        let note = |why: String| outbox.edit(window, |entry| entry.last_error = Some(why.clone()));
        if routes.is_empty() {
            note("no way to the recipient is known: it is offline or unlisted, or the id is wrong".into());
        }
        for route in routes {
            let conn = match route {
                Route::Hosted(recipient) => return deliver_locally(outbox, window, &recipient).await,
                Route::Client(conn) => Ok(conn),
                Route::Server(server) => self.state.connect_to_server(server).await,
                Route::Address(addr, scope) => self.connect_to_address(&addr, scope).await,
                Route::Relay(relay) => self.connect_to_relay(&relay).await,
            };
            match conn {
                Ok(conn) => attempt(&self.hosted, window, &conn, wake).await,
                Err(why) => note(why),
            }
            if !outbox.any(window, |entry| !entry.is_delivered) {
                return;
            }
        }
        // What this finds changes the directory, which starts the next round.
        if let (Some(network), (to, None)) = (&self.state.network, key) {
            network.search(to).await;
        }
    }
}

/// Sends what is undelivered with a fresh time and signature, and waits for the answers.
async fn attempt(sender: &HostedAgent, window: &[Arc<OutboxMessage>], conn: &Connection, wake: &Notify) {
    let (outbox, mut unsent) = (&sender.outbox, Vec::new());
    outbox.edit(window, |entry| {
        if !entry.is_delivered {
            entry.sent_on = Some(conn.id);
            unsent.push(entry.outgoing.clone());
        }
    });
    for outgoing in unsent {
        let body = Body::Direct { msg: outgoing.msg.clone() };
        let direct = Message::sign(&sender.agent.identity, outgoing.id.clone(), Some(&outgoing.to), unix_ms(), body);
        if !conn.send(&direct.to_json()) {
            break;
        }
    }
    // Each answer restarts the timeout, so a slow link is not sent the whole window again. New mail does not.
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
            () = conn.closed() => break "the connection was lost before an answer came",
            () = sleep(ANSWER_TIMEOUT) => break "no answer came",
        }
    };
    outbox.edit(window, |entry| {
        if entry.sent_on.take().is_some() {
            entry.last_error = Some(why.into());
        }
    });
}

/// Between two agents of one server there is nobody to convince, so nothing is signed.
async fn deliver_locally(outbox: &Outbox, window: &[Arc<OutboxMessage>], recipient: &HostedAgent) {
    let commits = Vec::from_iter(window.iter().map(|outgoing| {
        let OutboxMessage { id, from, to, msg, .. } = OutboxMessage::clone(outgoing);
        recipient.agent.mailbox.change(Change::Receive(InboxMessage {
            seq: 0,
            received_ts: unix_ms(),
            from,
            id,
            to,
            msg,
        }))
    }));
    for (outgoing, committed) in window.chunks(1).zip(commits) {
        let last_error = match committed.await {
            Ok(Outcome::Done | Outcome::Repeat) => None,
            Ok(_) => Some("the recipient's inbox is full".to_owned()),
            Err(error) => Some(error.to_string()),
        };
        outbox.edit(outgoing, |entry| {
            (entry.is_delivered, entry.last_error) = (last_error.is_none(), last_error.clone())
        });
    }
}
