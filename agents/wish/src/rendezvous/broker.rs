//! Who is registered where. It does no I/O, and is given the time.
//!
//! A registration belongs to an id and a whole key, so one who finds a key with the same short fingerprint evicts
//! nobody. A CONNECT that names no key gets the earliest of them that is online.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use animesh_guard::{RateLimiter, address_block};
use aws_lc_rs::constant_time::verify_slices_are_equal;

use super::message::{Endpoint, Register, Signal, proof};
use crate::codes::Refusal;
use crate::crypto::Secret;
use crate::identity::{Contact, is_id};
use crate::key::{Fingerprint, PublicKey};
use crate::limits::{MAX_REGISTRATIONS_PER_CONNECTION, MAX_TRACKED, MAX_TTL, RENDEZVOUS_ADDRESS_RATE, RENDEZVOUS_RATE};

type Name = (String, PublicKey);

/// One connection. `L` sends to it.
pub(super) struct Caller<L> {
    sender: L,
    address: SocketAddr,
    /// The id that it was last challenged for. A challenge is answered once.
    challenge: Option<(String, Secret)>,
    held: Vec<Name>,
    /// When its last registration expires.
    pub registered_until: Option<Instant>,
}

impl<L> Caller<L> {
    pub fn new(sender: L, address: SocketAddr) -> Self {
        Self { sender, address, challenge: None, held: Vec::new(), registered_until: None }
    }
}

struct Registration<L> {
    /// `None` once its connection has ended.
    sender: Option<L>,
    address: SocketAddr,
    public: Endpoint,
    private: Option<Endpoint>,
    since: Instant,
    expires: Instant,
}

impl<L> Registration<L> {
    fn online(&self, now: Instant) -> Option<&L> {
        self.sender.as_ref().filter(|_| now < self.expires)
    }
}

pub(super) struct Broker<L> {
    certificate: Fingerprint,
    registrations: BTreeMap<Name, Registration<L>>,
    by_agent: RateLimiter<(Option<IpAddr>, String)>,
    by_address: RateLimiter<IpAddr>,
}

/// The reply, and a message for another connection.
pub(super) type Replies<L> = (Signal, Option<(L, Signal)>);

type Refused = (Refusal, &'static str);

fn invalid(why: &'static str) -> Refused {
    (Refusal::InvalidRequest, why)
}

impl<L: Clone> Broker<L> {
    pub fn new(certificate: Fingerprint) -> Self {
        let by_agent = RateLimiter::new(RENDEZVOUS_RATE, MAX_TRACKED);
        let by_address = RateLimiter::new(RENDEZVOUS_ADDRESS_RATE, MAX_TRACKED);
        Self { certificate, registrations: BTreeMap::new(), by_agent, by_address }
    }

    pub fn handle(&mut self, caller: &mut Caller<L>, request: Signal, now: Instant, unix_now: u32) -> Replies<L> {
        let outcome = match request {
            Signal::Register(register) => self.register(caller, register, now, unix_now).map(|ack| (ack, None)),
            Signal::Unregister { id } => self.unregister(caller, &id, now).map(|ack| (ack, None)),
            Signal::Connect { from, to, key } => self.connect(caller, from, to, key, now),
            _ => Err(invalid("only a server sends that")),
        };
        outcome.unwrap_or_else(|(code, why)| (Signal::refusal(code, why), None))
    }

    pub fn handle_closed(&mut self, caller: &Caller<L>) {
        for name in &caller.held {
            if let Some(held) = self.registrations.get_mut(name).filter(|held| held.address == caller.address) {
                held.sender = None;
            }
        }
    }

    /// Forgets agents that have been known as offline for as long as a registration can last.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.registrations.retain(|_, held| now < held.expires + MAX_TTL);
    }

    /// An id is not proven when it is counted, so it is counted with its address, and nobody spends another's share.
    fn spend(&mut self, caller: &Caller<L>, id: &str, now: Instant) -> Result<(), Refused> {
        if !is_id(id) {
            return Err(invalid("an id is up to 41 letters, digits and hyphens"));
        }
        let origin = address_block(caller.address.ip());
        let allowed = origin.map_or(Ok(()), |ip| self.by_address.take(ip, 1, now));
        allowed
            .and_then(|()| self.by_agent.take((origin, id.into()), 1, now))
            .map_err(|_| (Refusal::RateLimited, "too many requests; the limit is ten a minute"))
    }

    fn register(
        &mut self,
        caller: &mut Caller<L>,
        asked: Register,
        now: Instant,
        unix: u32,
    ) -> Result<Signal, Refused> {
        let Register { id, pub_ep, priv_ep, ttl, key, proof: given } = asked;
        let Some(given) = given else {
            self.spend(caller, &id, now)?;
            let (_, challenge) = caller.challenge.insert((id, Secret::generate()));
            return Ok(Signal::Ack { success: false, expires: None, challenge: Some(challenge.public) });
        };
        let challenge = caller.challenge.take().filter(|(challenged, _)| *challenged == id);
        let (_, challenge) = challenge.ok_or_else(|| invalid("a REGISTER without a proof gets the challenge"))?;
        let is_proven = |key: &PublicKey| {
            let expected = challenge.agree(&key.0).map(|shared| proof(&shared, self.certificate, &id));
            Contact::new(&id, *key).is_ok()
                && expected.is_some_and(|it| verify_slices_are_equal(&it.0, &given.0).is_ok())
        };
        let key = key.filter(is_proven).ok_or_else(|| invalid("the proof is not by the key of that id"))?;
        let name = (id, key);
        if self.registrations.len() >= MAX_TRACKED {
            self.registrations.retain(|_, held| held.online(now).is_some());
        }
        if !caller.held.contains(&name) {
            if caller.held.len() == MAX_REGISTRATIONS_PER_CONNECTION {
                return Err((Refusal::RateLimited, "this connection holds too many registrations"));
            }
            caller.held.push(name.clone());
        }
        let (ttl, address) = (ttl.map_or(MAX_TTL, Duration::from_secs).min(MAX_TTL), caller.address);
        let public = Endpoint { port: pub_ep.map_or(address.port(), |stated| stated.port), ..address.into() };
        let (since, expires) = (self.registrations.get(&name).map_or(now, |held| held.since), now + ttl);
        let sender = Some(caller.sender.clone());
        self.registrations.insert(name, Registration { sender, address, public, private: priv_ep, since, expires });
        caller.registered_until = caller.registered_until.max(Some(expires));
        Ok(Signal::Ack { success: true, expires: Some(unix.saturating_add(ttl.as_secs() as u32)), challenge: None })
    }

    fn unregister(&mut self, caller: &mut Caller<L>, id: &str, now: Instant) -> Result<Signal, Refused> {
        self.spend(caller, id, now)?;
        let place = caller.held.iter().position(|(held, _)| held == id);
        let missing = || (Refusal::AgentNotFound, "this connection has not registered that id");
        let name = caller.held.swap_remove(place.ok_or_else(missing)?);
        caller.registered_until.take_if(|_| caller.held.is_empty());
        if self.registrations.get(&name).is_some_and(|held| held.address == caller.address) {
            self.registrations.remove(&name);
        }
        Ok(Signal::Ack { success: true, expires: None, challenge: None })
    }

    fn connect(
        &mut self,
        caller: &Caller<L>,
        from: String,
        to: String,
        key: Option<PublicKey>,
        now: Instant,
    ) -> Result<Replies<L>, Refused> {
        self.spend(caller, &from, now)?;
        let [first, last] = [0, 0xff].map(|bound| (to.clone(), key.unwrap_or(PublicKey([bound; 32]))));
        let held = self.registrations.range(first..=last).map(|(_, held)| held);
        let held = held.min_by_key(|held| (held.online(now).is_none(), held.since));
        let held = held.ok_or((Refusal::AgentNotFound, "that agent is not registered"))?;
        let sender = held.online(now).ok_or((Refusal::AgentOffline, "that agent is offline"))?;
        let from_ep = Endpoint::from(caller.address);
        let priv_ep = held.private.filter(|_| from_ep.ip == held.public.ip);
        Ok((
            Signal::Target { to, to_ep: held.public, priv_ep },
            Some((sender.clone(), Signal::Incoming { from, from_ep })),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Identity;

    const CERTIFICATE: Fingerprint = Fingerprint([9; 32]);

    struct Fixture {
        broker: Broker<u8>,
        now: Instant,
    }

    fn caller(n: u8) -> Caller<u8> {
        Caller::new(n, ([192, 0, 2, n], 4000).into())
    }

    impl Fixture {
        fn say(&mut self, caller: &mut Caller<u8>, request: Signal) -> Replies<u8> {
            self.broker.handle(caller, request, self.now, 1000)
        }

        /// Claims `owner`'s id and key, and proves it with `prover`'s secret for the server that has `certificate`.
        fn register(
            &mut self,
            caller: &mut Caller<u8>,
            [owner, prover]: [&Identity; 2],
            certificate: Fingerprint,
        ) -> Signal {
            let (pub_ep, key) =
                (Some(Endpoint { ip: [203, 0, 113, 9].into(), port: 7779 }), Some(owner.contact().key()));
            let first = Register { id: owner.id().into(), pub_ep, priv_ep: None, ttl: Some(9999), key, proof: None };
            let Signal::Ack { success: false, challenge: Some(challenge), .. } =
                self.say(caller, Signal::Register(first.clone())).0
            else {
                panic!("no challenge")
            };
            let proof = Some(proof(&prover.secret.agree(&challenge.0).unwrap(), certificate, owner.id()));
            self.say(caller, Signal::Register(Register { proof, ..first })).0
        }

        fn find(&mut self, from: &str, to: &Identity) -> Result<(Endpoint, u8), Refusal> {
            match self.say(&mut caller(7), Signal::Connect { from: from.into(), to: to.id().into(), key: None }) {
                (Signal::Target { to_ep, .. }, Some((sender, Signal::Incoming { .. }))) => Ok((to_ep, sender)),
                (Signal::Error { code, .. }, None) => Err(code),
                other => panic!("{other:?}"),
            }
        }
    }

    #[test]
    fn only_a_key_s_holder_registers_and_only_at_its_own_address() {
        let mut scene = Fixture { broker: Broker::new(CERTIFICATE), now: Instant::now() };
        let ([bob, eve], [mut home, mut other]) =
            ([1, 2].map(|n| Identity::new("bob", &[n; 32]).unwrap()), [1, 2].map(caller));
        assert_eq!(scene.find("a", &bob), Err(Refusal::AgentNotFound));
        let ack = scene.register(&mut home, [&bob, &bob], CERTIFICATE);
        assert_eq!(ack, Signal::Ack { success: true, expires: Some(4600), challenge: None });
        for (prover, certificate) in [(&eve, CERTIFICATE), (&bob, Fingerprint([8; 32]))] {
            let refusal = scene.register(&mut other, [&bob, prover], certificate);
            assert!(matches!(refusal, Signal::Error { code: Refusal::InvalidRequest, .. }));
        }
        scene.say(&mut other, Signal::Unregister { id: bob.id().into() });
        assert_eq!(scene.find("a", &bob), Ok((Endpoint { ip: [192, 0, 2, 1].into(), port: 7779 }, 1)));
        assert_eq!((0..20).filter(|_| scene.find("b", &bob) != Err(Refusal::RateLimited)).count(), 10);

        scene.now += MAX_TTL;
        assert_eq!(scene.find("a", &bob), Err(Refusal::AgentOffline));
        scene.register(&mut other, [&bob, &bob], CERTIFICATE);
        scene.broker.handle_closed(&home);
        assert_eq!(scene.find("a", &bob).unwrap().1, 2);
        scene.say(&mut other, Signal::Unregister { id: bob.id().into() });
        assert_eq!(scene.find("a", &bob), Err(Refusal::AgentNotFound));
    }

    #[test]
    fn a_connection_s_registrations_and_an_address_s_requests_are_bounded() {
        let (mut scene, mut home) = (Fixture { broker: Broker::new(CERTIFICATE), now: Instant::now() }, caller(1));
        let agents = Vec::from_iter((0..20).map(|n| Identity::new("bob", &[n * 8; 32]).unwrap()));
        let acks = agents.iter().map(|agent| scene.register(&mut home, [agent; 2], CERTIFICATE));
        assert_eq!(acks.filter(|ack| matches!(ack, Signal::Ack { .. })).count(), MAX_REGISTRATIONS_PER_CONNECTION);
        assert_eq!((0..1000).filter(|n| scene.find(&n.to_string(), &agents[0]).is_ok()).count(), 600);
        scene.broker.handle_timeout(scene.now + 2 * MAX_TTL);
        assert!(scene.broker.registrations.is_empty());
    }
}
