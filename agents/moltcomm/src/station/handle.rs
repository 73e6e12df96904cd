//! What a frame leads to: a refusal, an answer, a letter in an inbox, or a journey onward.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tracing::warn;

use super::Station;
use super::addrs::{self, Scope};
use super::forward::forward;
use super::link::{Binding, Kind, Link, Origin};
use super::network::Task;
use super::outbox::Hosted;
use super::pending::InHand;
use super::state::State;
use crate::identity::fingerprint;
use crate::limits::{BYTES_PER_TOKEN, DEFAULT_PEERS, MAX_PEERS};
use crate::mail::{Change, Outcome};
use crate::message::{fresh_record, parse};
use crate::{
    Body, Code, Id, Identity, Letter, Message, PeerRecord, PublicKey, Refusal, Relay, frame, presence, unix_ms,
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
    pub(super) fn admit(&self, link: &Link, json: &[u8]) -> Result<(), (Refusal, Duration)> {
        let Some(origin) = link.origin() else { return Ok(()) };
        let taken = self.registry.lock().origins.take(origin, tokens_for(json), Instant::now());
        taken.map_err(|pause| {
            let value = parse(json).unwrap_or_default();
            (Refusal::of(&value, Code::RateLimit, "too much from this address"), pause)
        })
    }

    /// Deals with a frame.
    pub(super) fn handle(&self, frame: InHand, last_sender: &mut Option<PublicKey>) -> Result<Option<Action>, Refusal> {
        let message = Message::authenticate(&frame.json, last_sender.as_ref())?.timely(unix_ms())?;
        *last_sender = Some(message.key().clone());
        let link = &frame.link;
        if let Some(visitor) = link.visitor() {
            visitor.heard(&self.hall);
        }
        if link.binding.lock().as_ref().is_some_and(|binding| binding.id != *message.from()) {
            return Err(message.refuse(Code::BadSig, "this connection is registered, and carries only its own `from`"));
        }
        self.charge(&frame, &message)?;
        let is_for_voice = message.to().is_none_or(|to| to == link.voice.id());
        let hosted = match &link.kind {
            Kind::Dialled { owner, .. } if is_for_voice => Some(owner.clone()),
            Kind::Dialled { .. } => return Err(message.refuse(Code::NotForMe, "this connection serves one agent")),
            _ => message.to().and_then(|to| self.hosted(to)),
        };
        if let Body::Ping { nonce } = message.body()
            && presence::is_challenge(nonce)
            && !self.is_own_relay(link, message.from())
        {
            return Err(message.refuse(Code::Unsupported, "only a client's own relay may send it such a nonce"));
        }
        match (message.body(), hosted) {
            (_, None) if !is_for_voice => return Ok(forward(self, frame, message)?.map(Action::Route)),
            (Body::Direct { .. }, None) => return Err(message.refuse(Code::NotForMe, "a relay has no inbox")),
            (Body::Direct { msg }, Some(hosted)) => {
                let frame = frame.wait_in(&self.for_disk, &message)?;
                return Ok(Some(Action::Answer(receive(frame, &message, msg, &hosted))));
            }
            (_, hosted) => self.answer(link, &message, hosted.as_deref())?,
        }
        Ok(None)
    }

    /// Answers count by recipient, since a popular agent owes one to each of its senders.
    fn charge(&self, frame: &InHand, message: &Message) -> Result<(), Refusal> {
        let records = match message.body() {
            Body::Peers { n } => wanted(*n) / 4,
            Body::PeersRes { peers, .. } => peers.len().min(MAX_PEERS),
            _ => 0,
        };
        let answered = message.body().echo().and(message.to()).map_or("", |to| to.as_str());
        let (origin, sender) = (frame.link.origin(), fingerprint([message.from().as_str(), answered]));
        let (mut registry, now) = (self.registry.lock(), Instant::now());
        let is_within = origin.is_none_or(|origin| registry.origins.take(origin, records as u64, now).is_ok())
            && registry.senders.take((origin, sender), tokens_for(&frame.json) + records as u64, now).is_ok();
        if is_within { Ok(()) } else { Err(message.refuse(Code::RateLimit, "too much from this sender")) }
    }

    /// Deals with anything but a DIRECT, for the station itself or a hosted agent.
    fn answer(&self, link: &Arc<Link>, message: &Message, hosted: Option<&Hosted>) -> Result<(), Refusal> {
        if !self.registry.lock().is_new(message, Instant::now()) {
            return Err(message.refuse(Code::Replay, "this `from` and `id` were seen before"));
        }
        let identity = hosted.map_or(&link.voice, |hosted| &hosted.agent.identity);
        let reply = |body| link.say(identity, Some(message.from()), body);
        self.learn(message.records(unix_ms()), link);
        match message.body() {
            Body::Hello { .. } => {
                let is_new = self.register(link, message);
                reply(Body::hello_ack(self.own_record(identity, link)));
                if is_new {
                    self.challenge(link);
                }
            }
            Body::Ping { nonce } => reply(Body::Pong { nonce: nonce.clone() }),
            Body::Pong { nonce } => self.prove(link, message, nonce),
            Body::Peers { n } => {
                reply(Body::PeersRes { reference: message.id().into(), peers: self.peers(wanted(*n), link) });
            }
            Body::HelloAck { .. } => link.greeted(Ok(message.from().clone())),
            Body::Ack { .. } | Body::Error { .. } => {
                if let Body::Error { code, .. } = message.body()
                    && matches!(&link.kind, Kind::Dialled { .. })
                    && link.greeting.borrow().is_none()
                {
                    link.greeted(Err(format!("it answered HELLO with {}", super::outbox::quoted(code))));
                }
                if let Some(hosted) = hosted {
                    hosted.outbox.hear(message, link.id);
                }
            }
            Body::PeersRes { .. } | Body::Direct { .. } => {}
        }
        Ok(())
    }

    /// Whether `sender` is the other end of `link`, and a relay at which the link's agent is meant to be found.
    fn is_own_relay(&self, link: &Link, sender: &Id) -> bool {
        let Kind::Dialled { owner, addr, .. } = &link.kind else { return false };
        let is_it = |relay: &Relay| {
            relay.id.as_ref().is_none_or(|id| id == sender)
                && relay.addrs.iter().any(|other| other.host_port() == addr.host_port())
        };
        let is_other_end = matches!(&*link.greeting.borrow(), Some(Ok(id)) if id == sender);
        owner.agent.is_listed && is_other_end && self.relays.borrow().iter().any(is_it)
    }

    fn learn(&self, records: Vec<PeerRecord>, link: &Link) {
        let scope = link.remote().map_or(Scope::Public, Scope::of);
        if !records.is_empty() {
            let mut registry = self.registry.lock();
            records.into_iter().for_each(|record| registry.learn(record, scope));
            self.directory_changed();
        }
    }

    /// Binds a client's connection to the sender of its first HELLO, and says whether this was that one.
    fn register(&self, link: &Arc<Link>, hello: &Message) -> bool {
        let mut binding = link.binding.lock();
        let is_first = binding.is_none() && link.visitor().is_some();
        if is_first {
            *binding = Some(Binding { id: hello.from().clone(), challenge: None });
            self.registry.lock().claim(hello.from(), link);
            self.directory_changed();
        }
        is_first
    }

    /// PINGs a registered client with a nonce that names this station. Says whether there is one.
    pub(super) fn challenge(&self, link: &Link) -> bool {
        let mut binding = link.binding.lock();
        let Some(Binding { id, challenge }) = &mut *binding else { return false };
        let name = self.network.as_ref().map_or_else(|| self.identity.id().to_string(), |network| network.name());
        let nonce = challenge.insert(presence::challenge(&name)).clone();
        link.say(&link.voice, Some(id), Body::Ping { nonce });
        true
    }

    // The directory is told under the registry's lock, so that it hears of arrivals and departures in their order.
    fn prove(&self, link: &Arc<Link>, pong: &Message, nonce: &str) {
        if link.binding.lock().as_mut().and_then(|binding| binding.challenge.take_if(|sent| sent == nonce)).is_some() {
            if let Some(visitor) = link.visitor() {
                visitor.proved(&self.hall);
            }
            let mut registry = self.registry.lock();
            registry.prove(pong.from(), link);
            self.network.iter().for_each(|network| network.list(pong.from(), Some(pong.to_json())));
            self.directory_changed();
        }
    }

    pub(super) fn withdraw(&self, link: &Arc<Link>) {
        let Some(Binding { id, .. }) = link.binding.lock().take() else { return };
        let mut registry = self.registry.lock();
        if registry.withdraw(&id, link) {
            self.network.iter().for_each(|network| network.list(&id, None));
        }
        self.directory_changed();
    }

    /// A record that gives the addresses of the port that this link came to, and a hosted agent's relays.
    fn own_record(&self, identity: &Identity, link: &Link) -> PeerRecord {
        let external = self.network.as_ref().map_or_else(Vec::new, |network| network.external_hosts());
        let port = link.visitor().and_then(|visitor| Some(addrs::of_port(visitor.local?, visitor.remote, &external)));
        let mut addrs = port.unwrap_or_default();
        if identity.id() != self.identity.id() {
            addrs.extend(self.relay_addrs(identity.id()));
        }
        fresh_record(identity, addrs)
    }

    /// Others' records and our listed agents', each with at least half of the places, and then the station's own.
    fn peers(&self, count: usize, link: &Link) -> Vec<Value> {
        let mut records = self.registry.lock().records(count, unix_ms());
        let hosted = Vec::from_iter(self.hosted.read().values().cloned());
        let listed = Vec::from_iter(hosted.iter().filter(|hosted| hosted.agent.is_listed));
        records.truncate(count - listed.len().min(count / 2));
        let ours = listed.iter().map(|hosted| &hosted.agent.identity).chain([&link.voice]);
        for identity in ours {
            if records.len() < count && records.iter().all(|record| record.peer_id != *identity.id()) {
                records.push(self.own_record(identity, link));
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
fn receive(mut frame: InHand, direct: &Message, msg: &str, hosted: &Hosted) -> Task<()> {
    let (identity, from, id) = (hosted.agent.identity.clone(), direct.from().clone(), direct.id().to_owned());
    let to = identity.id().clone();
    let letter = Letter { seq: 0, received_ts: unix_ms(), from: from.clone(), id: id.clone(), to, msg: msg.into() };
    frame.json = Vec::new();
    let committed = hosted.agent.mailbox.change(Change::Receive(letter));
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
        frame.link.say(&identity, Some(&from), body);
        drop(frame);
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::station::link::Origin;
    use crate::{Client, Station};

    #[tokio::test]
    async fn an_address_that_has_spent_its_rate_is_refused_before_its_frame_is_judged() {
        let (station, later) = (Station::new(Identity::generate(), None), Instant::now() + Duration::from_secs(3600));
        // Spent an hour from now, so that none comes back while the test runs.
        station.0.registry.lock().origins.take(Origin::Address([192, 0, 2, 1].into()), 1, later).unwrap();
        for (ip, expected) in [([192, 0, 2, 1], Code::RateLimit), ([192, 0, 2, 2], Code::BadFrame)] {
            let (near, far) = tokio::io::duplex(4096);
            station.serve_client(far, (ip, 1).into());
            let mut client = Client::new(Identity::generate(), near);
            client.send_frame(b"{}").await.unwrap();
            assert!(
                matches!(client.receive().await.unwrap().body(), Body::Error { code, .. } if code == expected.as_str())
            );
        }
    }
}
