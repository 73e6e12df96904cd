//! Links that we open: one to each station, and one for each agent and address. Each is kept while it is used.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::OnceCell;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::link::{Closer, Kind, Link};
use super::{Hosted, Place, Station, backoff};
use crate::limits::{ANSWER_TIMEOUT, MAX_DIALLED};
use crate::{Addr, Body, Id, Relay};

/// How often a hosted agent asks its relays for peers, which also shows that they are alive.
const RELAY_CHECK: Duration = Duration::from_secs(60);

/// A link, or in words why there is none.
type Opened = Result<Arc<Link>, String>;

/// How near an address is. A stranger's record must not make us connect to our own machine or LAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    Machine,
    Private,
    Public,
}

impl Scope {
    pub(super) fn of(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            ip if ip.is_loopback() || ip.is_unspecified() => Self::Machine,
            IpAddr::V4(ip) if ip.is_link_local() => Self::Machine,
            IpAddr::V6(ip) if ip.is_unicast_link_local() => Self::Machine,
            IpAddr::V4(ip) if ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]) => Self::Private,
            IpAddr::V6(ip) if ip.is_unique_local() => Self::Private,
            _ => Self::Public,
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Target {
    Station(Place),
    Address(Id, String),
}

#[derive(Default)]
pub(super) struct Dialled(Mutex<HashMap<Target, Arc<OnceCell<Opened>>>>);

impl Dialled {
    /// The open link to `target`, or the outcome of one attempt that all who ask meanwhile share.
    async fn get(&self, target: Target, most: usize, open: impl Future<Output = Opened>) -> Opened {
        let is_alive = |cell: &Arc<OnceCell<Opened>>| match cell.get() {
            Some(opened) => opened.as_ref().is_ok_and(|link| link.is_open()),
            None => Arc::strong_count(cell) > 1,
        };
        let cell = {
            let mut cells = self.0.lock();
            if !cells.get(&target).is_some_and(is_alive) {
                cells.retain(|_, cell| is_alive(cell));
                if cells.len() >= most {
                    return Err(format!("{most} connections are open already"));
                }
            }
            cells.entry(target).or_default().clone()
        };
        let in_time = async { timeout(ANSWER_TIMEOUT, open).await.unwrap_or_else(|_| Err("no answer".into())) };
        cell.get_or_init(|| in_time).await.clone()
    }
}

impl Link {
    /// Takes the first answer to our HELLO. Anyone can send a HELLO_ACK through a relay, but not ahead of its own.
    pub(super) fn greeted(&self, answer: Result<Id, String>) {
        self.greeting.send_modify(|first| _ = first.get_or_insert(answer));
    }
}

impl Station {
    /// Each agent keeps a connection to each relay, and those must not take the room of mail.
    fn most_dialled(&self) -> usize {
        let agents = self.0.hosted.read().len();
        MAX_DIALLED + agents * self.0.relays.borrow().len()
    }

    pub(super) async fn link_to_station(&self, place: Place) -> Opened {
        let open = async {
            let network = self.0.network.as_ref().ok_or("there is no network")?;
            let stream = network.open(place).await.map_err(|error| error.to_string())?;
            let (link, serving) = self.attach(Kind::Station(place), stream);
            self.spawn(serving);
            Ok(link)
        };
        let opened = self.0.dialled.get(Target::Station(place), self.most_dialled(), open).await;
        opened.map_err(|why| format!("cannot reach the recipient's node: {why}"))
    }

    /// A connection on which `owner` has said HELLO. Addresses that are nearer than `scope` are not tried.
    pub(super) async fn link_to_address(&self, owner: &Arc<Hosted>, addr: &Addr, scope: Scope) -> Opened {
        let open = async {
            let found = lookup_host(addr.host_port()).await.map_err(|error| error.to_string())?;
            let allowed = Vec::from_iter(found.filter(|socket| Scope::of(socket.ip()) >= scope));
            if allowed.is_empty() {
                return Err("it is a local address, in a record that came from farther away".into());
            }
            let stream = TcpStream::connect(&allowed[..]).await.map_err(|error| error.to_string())?;
            let remote = stream.peer_addr().map_err(|error| error.to_string())?.ip();
            _ = stream.set_nodelay(true);
            let (link, serving) =
                self.attach(Kind::Dialled { owner: owner.clone(), addr: addr.clone(), remote }, stream);
            self.spawn_for(owner, serving);
            let mut closer = Closer(Some(link.clone()));
            self.greet(&link).await?;
            closer.0.take();
            Ok(link)
        };
        let target = Target::Address(owner.agent.identity.id().clone(), addr.host_port().into());
        self.0.dialled.get(target, self.most_dialled(), open).await.map_err(|why| format!("cannot reach {addr}: {why}"))
    }

    /// Says HELLO, and gives the id of the other end.
    async fn greet(&self, link: &Link) -> Result<Id, String> {
        let mut greeting = link.greeting.subscribe();
        link.say(&link.voice, None, Body::hello(&link.voice, self.relay_addrs(link.voice.id())));
        tokio::select! {
            _ = greeting.changed() => greeting.borrow().clone().unwrap_or_else(|| Err("no answer".into())),
            () = link.closed() => Err("it closed the connection".into()),
            () = sleep(ANSWER_TIMEOUT) => Err("it did not answer HELLO".into()),
        }
    }

    /// The relays in the record of the hosted agent `id`.
    pub(super) fn relay_addrs(&self, id: &Id) -> Vec<String> {
        let is_listed = self.hosted(id).is_some_and(|hosted| hosted.agent.is_listed);
        let relays = self.0.relays.borrow();
        let firsts = relays.iter().filter(|_| is_listed).filter_map(|relay| relay.addrs.first());
        firsts.map(|addr| addr.as_relay().to_string()).collect()
    }

    /// Whether `sender` is the other end of `link`, and a relay at which the link's agent is meant to be found.
    pub(super) fn is_own_relay(&self, link: &Link, sender: &Id) -> bool {
        let Kind::Dialled { owner, addr, .. } = &link.kind else { return false };
        let is_it = |relay: &Relay| {
            relay.id.as_ref().is_none_or(|id| id == sender)
                && relay.addrs.iter().any(|other| other.host_port() == addr.host_port())
        };
        let is_other_end = matches!(&*link.greeting.borrow(), Some(Ok(id)) if id == sender);
        owner.agent.is_listed && is_other_end && self.0.relays.borrow().iter().any(is_it)
    }

    /// A connection to one of our relays, whose id is the pinned one.
    pub(super) async fn link_to_relay(&self, owner: &Arc<Hosted>, relay: &Relay) -> Opened {
        let mut why = "the relay has no address".to_owned();
        for addr in &relay.addrs {
            match self.link_to_address(owner, addr, Scope::Machine).await {
                Ok(link) if relay.id.is_none() || *link.greeting.borrow() == relay.id.clone().map(Ok) => {
                    return Ok(link);
                }
                Ok(link) => {
                    link.close();
                    why = format!("{addr} does not have the id that its manifest gives");
                }
                Err(error) => why = error,
            }
        }
        Err(why)
    }

    pub(super) async fn keep_relays(self, owner: Arc<Hosted>) {
        let (mut relays, mut tasks) = (self.0.relays.subscribe(), JoinSet::new());
        loop {
            for relay in relays.borrow_and_update().iter() {
                tasks.spawn(self.clone().stay_registered(owner.clone(), relay.clone()));
            }
            _ = relays.changed().await;
            tasks.shutdown().await;
        }
    }

    /// HELLO is said again and again, which renews our record at the relay and shows that it is alive.
    async fn stay_registered(self, owner: Arc<Hosted>, relay: Relay) {
        let id = owner.agent.identity.id();
        let mut failures = 0;
        loop {
            match self.link_to_relay(&owner, &relay).await {
                Err(why) if failures == 0 => warn!("{id} is not registered at a relay, and keeps trying: {why}"),
                Err(_) => {}
                Ok(link) => {
                    let _closer = Closer(Some(link.clone()));
                    if let Kind::Dialled { addr, .. } = &link.kind {
                        info!("{id} is registered at {addr}");
                    }
                    self.directory_changed();
                    loop {
                        link.say(&link.voice, None, Body::Peers { n: None });
                        if timeout(RELAY_CHECK, link.closed()).await.is_ok() || self.greet(&link).await.is_err() {
                            break;
                        }
                        failures = 0;
                    }
                }
            }
            sleep(backoff(failures)).await;
            failures += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Scope::{self, *};

    #[test]
    fn addresses_are_ranked_by_how_near_they_are() {
        let ips = ["::ffff:127.0.0.1", "0.0.0.0", "169.254.0.1", "10.0.0.1", "100.64.0.1", "fd00::1", "192.0.2.1"];
        let scopes = ips.map(|ip| Scope::of(ip.parse().unwrap()));
        assert_eq!(scopes, [Machine, Machine, Machine, Private, Private, Private, Public]);
    }
}
