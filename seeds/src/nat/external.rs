//! Our addresses as others see them: chosen by a majority of what peers observe, and then checked by their dial backs.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use animesh_guard::TokenBucket;
use animesh_wire::discovery::MAX_RECORD_ADDRS;
use animesh_wire::nat::Nat;
use animesh_wire::{ConnectionId, PeerAddr, Transport};

use super::types::{Contact, NatAction, Party, nearness};
use crate::limits::OBSERVED_ADDR_RATE;

/// A new address is first tried after this long, when more peers have connected and sync has had its start.
const FIRST_CHECK: Duration = Duration::from_secs(1);
/// How long a result stands.
const RECHECK: Duration = Duration::from_secs(15 * 60);
/// How soon an address is tried again if fewer than [`AGREEING`] peers settled it.
const RETRY: Duration = Duration::from_secs(2 * 60);
/// How long a peer has to dial back and answer: a dial's own timeout, and as much again.
const DIAL_BACK_TIMEOUT: Duration = Duration::from_secs(20);
/// The answers that settle an address, where that many peers can be asked.
const AGREEING: usize = 2;
/// Peers asked about one address in one round.
const MAX_ASKED: usize = 6;

/// Whether other nodes can dial this one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Reachability {
    /// No peer has tried yet.
    #[default]
    Unknown,
    /// A peer has dialled it back.
    Dialable,
    /// Peers tried each of its addresses, and got no answer.
    Undialable,
}

/// The address that one peer observes for us.
struct Observer {
    contact: Contact,
    observed: SocketAddr,
    changes: TokenBucket,
}

/// An address that may be ours.
struct Candidate {
    reached: Option<bool>,
    /// When the request that is out expires, or else when to ask next.
    due: Instant,
    request: Option<(ConnectionId, u64)>,
    /// This round's answers.
    answers: BTreeMap<Party, Option<bool>>,
}

impl Candidate {
    fn count(&self, reached: bool) -> usize {
        self.answers.values().filter(|answer| **answer == Some(reached)).count()
    }

    fn is_settled(&self) -> bool {
        self.count(true).max(self.count(false)) >= AGREEING
    }

    fn end_round(&mut self, now: Instant) {
        let (yes, no) = (self.count(true), self.count(false));
        if yes != no {
            self.reached = Some(yes > no);
        }
        self.due = now + if self.is_settled() { RECHECK } else { RETRY };
        self.answers.clear();
    }
}

pub(super) struct ExternalAddrs {
    listen: Vec<PeerAddr>,
    external: Vec<PeerAddr>,
    mapped: Vec<(Transport, u16)>,
    observers: BTreeMap<ConnectionId, Observer>,
    candidates: BTreeMap<(SocketAddr, Transport), Candidate>,
    /// The ports that our QUIC packets leave each external IP address from. A hole can be punched to these.
    punchable: Vec<SocketAddr>,
    advertised: Vec<PeerAddr>,
    nonce: u64,
}

/// What more than half of the parties say. A party's first vote counts.
fn majority<T: Ord + Copy>(ballots: impl Iterator<Item = (Party, T)>) -> Option<T> {
    let (mut parties, mut votes) = (BTreeSet::new(), BTreeMap::<T, usize>::new());
    for (party, value) in ballots {
        if parties.insert(party) {
            *votes.entry(value).or_default() += 1;
        }
    }
    votes.into_iter().find(|(_, count)| 2 * count > parties.len()).map(|(value, _)| value)
}

/// The observers that count: those that we dialled, unless there are none.
fn trusted(observers: &BTreeMap<ConnectionId, Observer>) -> impl Iterator<Item = (&ConnectionId, &Observer)> + Clone {
    let we_dialled = observers.values().any(|observer| observer.contact.outbound);
    observers.iter().filter(move |(_, observer)| observer.contact.outbound || !we_dialled)
}

impl ExternalAddrs {
    pub fn new(listen: Vec<PeerAddr>, external: Vec<PeerAddr>) -> Self {
        let (mapped, observers, candidates, punchable, advertised) = Default::default();
        Self { listen, external, mapped, observers, candidates, punchable, advertised, nonce: 0 }
    }

    /// Takes a peer's observation, and says whether it is news. A peer sends another when a NAT has given us another port.
    pub fn observed(&mut self, peer: ConnectionId, contact: Contact, observed: SocketAddr, now: Instant) -> bool {
        let before = self.observers.get(&peer);
        let mut changes = before.map(|observer| observer.changes).unwrap_or_default();
        let is_news = before
            .is_none_or(|observer| observer.observed != observed && changes.take(OBSERVED_ADDR_RATE, 1, now).is_ok());
        if is_news {
            self.observers.insert(peer, Observer { contact, observed, changes });
        }
        is_news
    }

    pub fn forget(&mut self, peer: ConnectionId) {
        self.observers.remove(&peer);
    }

    /// Takes an answer, and says whether it was asked for.
    pub fn dialed(&mut self, peer: ConnectionId, nonce: u64, reached: Option<bool>) -> bool {
        let candidate = self.candidates.values_mut().find(|candidate| candidate.request == Some((peer, nonce)));
        let Some((candidate, observer)) = candidate.zip(self.observers.get(&peer)) else { return false };
        candidate.answers.insert(observer.contact.party(), reached);
        candidate.request = None;
        true
    }

    /// Takes the gateway's mappings. Whatever was learnt about the ports that changed is void.
    pub fn mapped(&mut self, ports: Vec<(Transport, u16)>) {
        let old = std::mem::replace(&mut self.mapped, ports);
        self.candidates.retain(|(socket, transport), _| {
            old.contains(&(*transport, socket.port())) == self.mapped.contains(&(*transport, socket.port()))
        });
    }

    pub fn advertised(&self) -> &[PeerAddr] {
        &self.advertised
    }

    pub fn reachability(&self) -> Reachability {
        let mut results = self.candidates.values().map(|candidate| candidate.reached);
        if results.clone().any(|reached| reached == Some(true)) {
            Reachability::Dialable
        } else if self.listen.is_empty() || (results.len() > 0 && results.all(|reached| reached.is_some())) {
            Reachability::Undialable
        } else {
            Reachability::Unknown
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.candidates.values().map(|candidate| candidate.due).min()
    }

    pub fn advance(&mut self, now: Instant, actions: &mut VecDeque<NatAction>) {
        // With no peers, what we last knew is the best guess.
        if !self.observers.is_empty() {
            self.vote(now);
        }
        self.check(now, actions);
        let addresses = self.addresses();
        if addresses != self.advertised {
            self.advertised.clone_from(&addresses);
            actions.push_back(NatAction::Advertise(addresses));
        }
    }

    /// Finds our IP address as the peers of each family and scope see it, and what might lead there to a listener.
    fn vote(&mut self, now: Instant) {
        let observers = trusted(&self.observers).map(|(_, observer)| observer);
        let class = |observer: &Observer| (observer.observed.is_ipv4(), nearness(observer.contact.socket));
        let mut wanted = BTreeSet::new();
        self.punchable.clear();
        for each in observers.clone().map(class).collect::<BTreeSet<_>>() {
            let voters = observers.clone().filter(|observer| class(observer) == each);
            let Some(ip) = majority(voters.clone().map(|w| (w.contact.party(), w.observed.ip()))) else { continue };
            let over_quic = voters.filter(|w| w.observed.ip() == ip && w.contact.transport == Transport::Quic);
            let seen = majority(over_quic.map(|w| (w.contact.party(), w.observed)));
            self.punchable.extend(seen);
            let ports = self.ports_at(ip, seen.map(|seen| seen.port()));
            wanted.extend(ports.into_iter().map(|(transport, port)| (SocketAddr::new(ip, port), transport)));
        }
        self.candidates.retain(|addr, _| wanted.contains(addr));
        for addr in wanted {
            let due = now + FIRST_CHECK;
            self.candidates.entry(addr).or_insert(Candidate { reached: None, due, request: None, answers: [].into() });
        }
    }

    fn ports_at(&self, ip: IpAddr, seen: Option<u16>) -> Vec<(Transport, u16)> {
        let port_of = |addr: &PeerAddr| (addr.transport, addr.port);
        if !self.external.is_empty() {
            return self.external.iter().filter(|addr| addr.ip() == Some(ip)).map(port_of).collect();
        }
        let hears = |own: IpAddr| own.is_ipv4() == ip.is_ipv4() && (ip.is_loopback() || !own.is_loopback());
        let mut ports: Vec<_> = self.listen.iter().filter(|addr| addr.ip().is_some_and(hears)).map(port_of).collect();
        if ports.iter().any(|(transport, _)| *transport == Transport::Quic) {
            ports.extend(seen.map(|port| (Transport::Quic, port)));
        }
        ports.extend(self.mapped.iter().filter(|_| ip.is_ipv4()));
        ports
    }

    /// Asks about each address that is due, one peer after another. A peer dials the IP address that it sees.
    fn check(&mut self, now: Instant, actions: &mut VecDeque<NatAction>) {
        for (&(socket, transport), candidate) in &mut self.candidates {
            if let Some((peer, _)) = candidate.request {
                match self.observers.get(&peer) {
                    Some(_) if now < candidate.due => continue,
                    Some(silent) => drop(candidate.answers.insert(silent.contact.party(), None)),
                    None => candidate.due = now,
                }
                candidate.request = None;
            }
            if candidate.answers.is_empty() && now < candidate.due {
                continue;
            }
            let next = trusted(&self.observers).find(|(_, observer)| {
                observer.observed.ip() == socket.ip() && !candidate.answers.contains_key(&observer.contact.party())
            });
            match next.filter(|_| !candidate.is_settled() && candidate.answers.len() < MAX_ASKED) {
                Some((&peer, _)) => {
                    self.nonce += 1;
                    (candidate.request, candidate.due) = (Some((peer, self.nonce)), now + DIAL_BACK_TIMEOUT);
                    let request = Nat::DialBack { nonce: self.nonce, transport, port: socket.port() };
                    actions.push_back(NatAction::Send(peer, request));
                }
                None => candidate.end_round(now),
            }
        }
    }

    /// The operator's addresses, or else those that are not refuted, and last those that take a punch.
    fn addresses(&self) -> Vec<PeerAddr> {
        if !self.external.is_empty() {
            return self.external.iter().map(|addr| addr.clone().pinned(None)).collect();
        }
        let standing = self.candidates.iter().filter(|(_, candidate)| candidate.reached != Some(false));
        let mut addrs: Vec<_> = standing.map(|(addr, _)| *addr).collect();
        addrs.sort_by_key(|(socket, transport)| (nearness(*socket), *transport));
        for socket in &self.punchable {
            if !addrs.iter().any(|(other, transport)| other.ip() == socket.ip() && *transport == Transport::Quic) {
                addrs.push((*socket, Transport::Quic));
            }
        }
        addrs.into_iter().take(MAX_RECORD_ADDRS).map(|(socket, transport)| PeerAddr::new(socket, transport)).collect()
    }
}
