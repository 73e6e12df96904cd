//! What a frame leads to: a refusal, an answer, a message in an inbox, or forwarding.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tracing::warn;

use super::addrs::{self, Scope};
use super::connection::{Binding, Connection, Kind};
use super::forward::forward;
use super::network::Task;
use super::outbox::HostedAgent;
use super::pending::InboundFrame;
use super::state::State;
use crate::identity::fingerprint;
use crate::limits::{BYTES_PER_TOKEN, DEFAULT_PEERS, MAX_PEERS};
use crate::mail::{Change, Outcome};
use crate::message::{fresh_record, parse};
use crate::{
    Body, Code, Id, Identity, InboxMessage, Message, PeerRecord, PublicKey, Refusal, Relay, presence, unix_ms,
};

/// What is left to do after a frame.
pub(super) enum Action {
    /// Wait until a DIRECT is on disk, and then answer it.
    Answer(Task<()>),
    /// Find a route to this recipient, for which frames wait.
    Route(Id),
}

impl State {
    /// Counts a frame against its origin, before any signature is checked. A refusal comes with a time to pause.
    pub(super) fn admit(&self, conn: &Connection, json: &[u8]) -> Result<(), (Refusal, Duration)> {
        let Some(origin) = conn.origin() else { return Ok(()) };
        let taken = self.registry.lock().origins.take(origin, tokens_for(json), Instant::now());
        taken.map_err(|pause| {
            let value = parse(json).unwrap_or_default();
            (Refusal::of(&value, Code::RateLimit, "too much from this address"), pause)
        })
    }

    /// Deals with a frame.
    pub(super) fn handle(
        &self,
        frame: InboundFrame,
        last_sender: &mut Option<PublicKey>,
    ) -> Result<Option<Action>, Refusal> {
        let message = Message::authenticate(&frame.json, last_sender.as_ref())?.timely(unix_ms())?;
        *last_sender = Some(message.key().clone());
        let conn = &frame.conn;
        if let Some(inbound) = conn.inbound() {
            inbound.on_message(&self.clients);
        }
        if conn.binding.lock().as_ref().is_some_and(|binding| binding.id != *message.from()) {
            return Err(message.refuse(Code::BadSig, "this connection is registered, and carries only its own `from`"));
        }
        self.charge(&frame, &message)?;
        let is_for_us = message.to().is_none_or(|to| to == conn.identity.id());
        let hosted = match &conn.kind {
            Kind::Dialled { owner, .. } if is_for_us => Some(owner.clone()),
            Kind::Dialled { .. } => return Err(message.refuse(Code::NotForMe, "this connection serves one agent")),
            _ => message.to().and_then(|to| self.hosted(to)),
        };
        if let Body::Ping { nonce } = message.body()
            && presence::is_challenge(nonce)
            && !self.is_own_relay(conn, message.from())
        {
            return Err(message.refuse(Code::Unsupported, "only a client's own relay may send it such a nonce"));
        }
        match (message.body(), hosted) {
            (_, None) if !is_for_us => return Ok(forward(self, frame, message)?.map(Action::Route)),
            (Body::Direct { .. }, None) => return Err(message.refuse(Code::NotForMe, "a relay has no inbox")),
            (Body::Direct { msg }, Some(hosted)) => {
                let frame = frame.wait_in(&self.for_disk, &message)?;
                return Ok(Some(Action::Answer(receive(frame, &message, msg, &hosted))));
            }
            (_, hosted) => self.answer(conn, &message, hosted.as_deref())?,
        }
        Ok(None)
    }

    /// Answers count by recipient, since a popular agent owes one to each of its senders.
    fn charge(&self, frame: &InboundFrame, message: &Message) -> Result<(), Refusal> {
        let records = match message.body() {
            Body::Peers { n } => wanted(*n) / 4,
            Body::PeersRes { peers, .. } => peers.len().min(MAX_PEERS),
            _ => 0,
        };
        let answered = message.body().echo().and(message.to()).map_or("", |to| to.as_str());
        let (origin, sender) = (frame.conn.origin(), fingerprint([message.from().as_str(), answered]));
        let (mut registry, now) = (self.registry.lock(), Instant::now());
        let is_within = origin.is_none_or(|origin| registry.origins.take(origin, records as u64, now).is_ok())
            && registry.senders.take((origin, sender), tokens_for(&frame.json) + records as u64, now).is_ok();
        if is_within { Ok(()) } else { Err(message.refuse(Code::RateLimit, "too much from this sender")) }
    }

    /// Deals with anything but a DIRECT, for the server itself or a hosted agent.
    fn answer(&self, conn: &Arc<Connection>, message: &Message, hosted: Option<&HostedAgent>) -> Result<(), Refusal> {
        if !self.registry.lock().is_new(message, Instant::now()) {
            return Err(message.refuse(Code::Replay, "this `from` and `id` were seen before"));
        }
        let identity = hosted.map_or(&conn.identity, |hosted| &hosted.agent.identity);
        let reply = |body| conn.send_message(identity, Some(message.from()), body);
        self.learn(message.records(unix_ms()), conn);
        match message.body() {
            Body::Hello { .. } => {
                let is_new = self.register(conn, message);
                reply(Body::hello_ack(self.own_record(identity, conn)));
                if is_new {
                    self.challenge(conn);
                }
            }
            Body::Ping { nonce } => reply(Body::Pong { nonce: nonce.clone() }),
            Body::Pong { nonce } => self.prove(conn, message, nonce),
            Body::Peers { n } => {
                reply(Body::PeersRes { reference: message.id().into(), peers: self.peers(wanted(*n), conn) });
            }
            Body::HelloAck { .. } => conn.on_hello_answer(Ok(message.from().clone())),
            Body::Ack { .. } | Body::Error { .. } => {
                if let Body::Error { code, .. } = message.body()
                    && matches!(&conn.kind, Kind::Dialled { .. })
                    && conn.hello_answer.borrow().is_none()
                {
                    conn.on_hello_answer(Err(format!("it answered HELLO with {}", super::outbox::quoted(code))));
                }
                if let Some(hosted) = hosted {
                    hosted.outbox.on_answer(message, conn.id);
                }
            }
            Body::PeersRes { .. } | Body::Direct { .. } => {}
        }
        Ok(())
    }

    /// Whether `sender` is the other end of `conn`, and a relay at which the connection's agent is meant to be
    /// found.
    fn is_own_relay(&self, conn: &Connection, sender: &Id) -> bool {
        let Kind::Dialled { owner, addr, .. } = &conn.kind else { return false };
        let is_it = |relay: &Relay| {
            relay.id.as_ref().is_none_or(|id| id == sender)
                && relay.addrs.iter().any(|other| other.host_port() == addr.host_port())
        };
        let is_other_end = matches!(&*conn.hello_answer.borrow(), Some(Ok(id)) if id == sender);
        owner.agent.is_listed && is_other_end && self.relays.borrow().iter().any(is_it)
    }

    fn learn(&self, records: Vec<PeerRecord>, conn: &Connection) {
        let scope = conn.remote().map_or(Scope::Public, Scope::of);
        if !records.is_empty() {
            let mut registry = self.registry.lock();
            records.into_iter().for_each(|record| registry.learn(record, scope));
            self.directory_changed();
        }
    }

    /// Binds a client's connection to the sender of its first HELLO, and says whether this was that one.
    fn register(&self, conn: &Arc<Connection>, hello: &Message) -> bool {
        let mut binding = conn.binding.lock();
        let is_first = binding.is_none() && conn.inbound().is_some();
        if is_first {
            *binding = Some(Binding { id: hello.from().clone(), challenge: None });
            self.registry.lock().claim(hello.from(), conn);
            self.directory_changed();
        }
        is_first
    }

    /// PINGs a registered client with a nonce that names this server. Says whether there is one.
    pub(super) fn challenge(&self, conn: &Connection) -> bool {
        let mut binding = conn.binding.lock();
        let Some(Binding { id, challenge }) = &mut *binding else { return false };
        let name = self.network.as_ref().map_or_else(|| self.identity.id().to_string(), |network| network.name());
        let nonce = challenge.insert(presence::challenge(&name)).clone();
        conn.send_message(&conn.identity, Some(id), Body::Ping { nonce });
        true
    }

    // The directory is told under the registry's lock, so that it hears of arrivals and departures in their order.
    fn prove(&self, conn: &Arc<Connection>, pong: &Message, nonce: &str) {
        if conn.binding.lock().as_mut().and_then(|binding| binding.challenge.take_if(|sent| sent == nonce)).is_some() {
            if let Some(inbound) = conn.inbound() {
                inbound.on_proof(&self.clients);
            }
            let mut registry = self.registry.lock();
            registry.prove(pong.from(), conn);
            self.list(pong.from(), Some(pong.to_json()));
            self.directory_changed();
        }
    }

    pub(super) fn withdraw(&self, conn: &Arc<Connection>) {
        let Some(Binding { id, .. }) = conn.binding.lock().take() else { return };
        let mut registry = self.registry.lock();
        if registry.withdraw(&id, conn) {
            self.list(&id, None);
        }
        self.directory_changed();
    }

    /// A record that gives the addresses of the port that this connection came to, and a hosted agent's relays.
    fn own_record(&self, identity: &Identity, conn: &Connection) -> PeerRecord {
        let external = self.network.as_ref().map_or_else(Vec::new, |network| network.external_hosts());
        let port = conn.inbound().and_then(|inbound| Some(addrs::of_port(inbound.local?, inbound.remote, &external)));
        let mut addrs = port.unwrap_or_default();
        if identity.id() != self.identity.id() {
            addrs.extend(self.relay_addrs(identity.id()));
        }
        fresh_record(identity, addrs)
    }

    /// Others' records and our listed agents', each with at least half of the places, and then the server's own.
    fn peers(&self, count: usize, conn: &Connection) -> Vec<Value> {
        let mut records = self.registry.lock().records(count, unix_ms());
        let hosted = Vec::from_iter(self.hosted.read().values().cloned());
        let listed = Vec::from_iter(hosted.iter().filter(|hosted| hosted.agent.is_listed));
        records.truncate(count - listed.len().min(count / 2));
        let ours = listed.iter().map(|hosted| &hosted.agent.identity).chain([&conn.identity]);
        for identity in ours {
            if records.len() < count && records.iter().all(|record| record.peer_id != *identity.id()) {
                records.push(self.own_record(identity, conn));
            }
        }
        records.iter().map(|record| json!(record)).collect()
    }
}

fn tokens_for(json: &[u8]) -> u64 {
    (1 + json.len() / BYTES_PER_TOKEN) as u64
}

fn wanted(n: Option<u64>) -> usize {
    n.map_or(DEFAULT_PEERS, |n| n.min(MAX_PEERS as u64) as usize)
}

/// Only the store judges what is a repeat, so the agent signs ACK or REPLAY for nothing that is not on disk.
fn receive(mut frame: InboundFrame, direct: &Message, msg: &str, hosted: &HostedAgent) -> Task<()> {
    let (identity, from, id) = (hosted.agent.identity.clone(), direct.from().clone(), direct.id().to_owned());
    let to = identity.id().clone();
    let message =
        InboxMessage { seq: 0, received_ts: unix_ms(), from: from.clone(), id: id.clone(), to, msg: msg.into() };
    frame.json = Vec::new();
    let committed = hosted.agent.mailbox.change(Change::Receive(message));
    Box::pin(async move {
        let body = match committed.await {
            Ok(Outcome::Done) => Body::Ack { reference: id },
            Ok(Outcome::Repeat) => Code::Replay.body(Some(&id), "it is in the inbox already"),
            Ok(_) => Code::RateLimit.body(Some(&id), "the inbox is full, or has room for contacts only"),
            Err(error) => {
                warn!("a message was refused, for its sender to retry: {error}");
                Code::RateLimit.body(Some(&id), "the inbox cannot be written now")
            }
        };
        frame.conn.send_message(&identity, Some(&from), body);
        drop(frame);
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::connection::Origin;
    use crate::{Client, Server};

    #[tokio::test]
    async fn an_address_that_has_spent_its_rate_is_refused_before_its_frame_is_judged() {
        let (server, later) = (Server::new(Identity::generate(), None), Instant::now() + Duration::from_secs(3600));
        // Spent an hour from now, so that none comes back while the test runs.
        server.0.registry.lock().origins.take(Origin::Address([192, 0, 2, 1].into()), 1, later).unwrap();
        for (ip, expected) in [([192, 0, 2, 1], Code::RateLimit), ([192, 0, 2, 2], Code::BadFrame)] {
            let (near, far) = tokio::io::duplex(4096);
            server.serve_client(far, (ip, 1).into());
            let mut client = Client::new(Identity::generate(), near);
            client.send_frame(b"{}").await.unwrap();
            assert!(
                matches!(client.receive().await.unwrap().body(), Body::Error { code, .. } if code == expected.as_str())
            );
        }
    }
}
