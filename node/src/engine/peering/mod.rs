//! Driving the peer manager: its dials, seed sources, signatures and files.

mod advice;

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::Driven;
use animesh_handshake::SecretKey;
use animesh_net::{CloseReason, Liveness, Peer};
use animesh_seeds::{
    Action, Ban, BanTarget, Connection, DialFailure, DialId, FetchOptions, Joining, Mdns, Now, PeerConfig, PeerManager,
    Problem, Reach, Saved, Seed, SeedSource, sign_record,
};
use animesh_wire::discovery::Discovery;
use animesh_wire::{ByeCode, ConnectionId, Encoded, Lane, Message, NodeId, PeerAddr, Transport};
use parking_lot::Mutex;
use tracing::{debug, warn};

use self::advice::Advice;
use super::Engine;
use crate::data_dir::DataDir;
use crate::workers::{self, Priority};
use crate::{Config, Error};

pub(super) struct Peering {
    manager: Driven<PeerManager>,
    sources: Vec<SeedSource>,
    dir: Option<PathBuf>,
    /// What waits for the disk. A later save replaces an earlier one, so a slow disk builds no queue.
    unsaved: Mutex<Saved>,
    /// Held through a write, with whether the last one failed.
    writing: Mutex<bool>,
    advice: Mutex<Advice>,
}

impl Peering {
    /// Reads the address book, the bans and the seed files. A mistake in one of the operator's files stops the start;
    /// a document that is merely out of date does not, since the book may well do without it, or the clock be wrong.
    pub(super) async fn new(config: &Config, key: &SecretKey, dir: Option<&DataDir>) -> Result<Self, Error> {
        let mut sources = config.seeds.clone();
        for source in &config.network.seeds {
            sources.push(source.parse()?);
        }
        for source in config.seeds.iter().filter(|source| source.is_local()) {
            match source.fetch(&fetch_options(config)).await {
                Err(error) if !matches!(error.problem, Problem::Expired(_) | Problem::FromTheFuture(_)) => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        let dir = dir.map(|dir| dir.path().to_owned());
        let saved = dir.as_deref().map(Saved::load).transpose()?.unwrap_or_default();
        let allow: BTreeSet<_> = config.allow.iter().chain(&config.network.allow).copied().collect();
        let settings = PeerConfig {
            node_id: key.node_id(),
            allow_private: config.network.allow_private,
            discover: !is_regtest(config) || !sources.is_empty(),
            outbound: config.max_outbound,
            max_inbound: config.max_inbound,
            seed_mode: config.seed_mode,
            allow: (!allow.is_empty()).then_some(allow),
            seed_sources: sources.iter().map(SeedSource::to_string).collect(),
        };
        let now = Now::system();
        let mut manager = PeerManager::new(settings, saved, rand::random(), now);
        config.peers.iter().for_each(|addr| manager.add_peer(addr.clone(), now));
        Ok(Self {
            manager: Driven::new(manager, |manager| Some(manager.poll_timeout())),
            sources,
            dir,
            unsaved: Mutex::default(),
            writing: Mutex::default(),
            advice: Mutex::default(),
        })
    }

    fn write_unsaved(&self) -> Result<(), String> {
        let Some(dir) = &self.dir else { return Ok(()) };
        let mut has_failed = self.writing.lock();
        let saved = std::mem::take(&mut *self.unsaved.lock());
        match saved.store(dir) {
            Ok(()) => *has_failed = false,
            Err(error) => {
                if !std::mem::replace(&mut *has_failed, true) {
                    warn!("{error}; peers and bans will be forgotten at a restart");
                }
                let mut unsaved = self.unsaved.lock();
                let later = std::mem::replace(&mut *unsaved, saved);
                unsaved.update(later);
                return Err(error.to_string());
            }
        }
        Ok(())
    }
}

/// A test keeps the shape that it set up, so there a node looks for peers only when told where.
fn is_regtest(config: &Config) -> bool {
    config.network.name == "regtest"
}

fn fetch_options(config: &Config) -> FetchOptions {
    let (chain_id, keys) = (Some(config.network.chain_id), config.seeds_keys.clone());
    FetchOptions { chain_id, keys, name_server: config.dns_server, ..FetchOptions::default() }
}

fn connection(peer: &Peer) -> Connection {
    let info = peer.info();
    let addr = info.dialed.as_ref().unwrap_or(&info.addr).clone();
    let (node_id, remote, inbound, features) = (info.node_id, info.socket, info.inbound, info.features);
    Connection { peer: peer.id(), node_id, addr, remote, inbound, features, instance: info.identify.instance }
}

impl Engine {
    pub(super) fn start_peering(self: &Arc<Self>) {
        let engine = self.clone();
        self.spawn(async move { engine.peering.manager.run_timer(|| engine.peers(PeerManager::handle_timeout)).await });
        self.advise_on_buffers();
        self.spawn(self.clone().complain_when_alone());
        // On a public network nobody else may send us to a private address, and so neither may the LAN.
        if self.config.mdns && self.config.network.allow_private && !is_regtest(&self.config) {
            match Mdns::start(self.key.node_id(), self.chain.genesis(), self.net.listen_addrs()) {
                Ok(mdns) => mdns.into_iter().for_each(|mdns| self.spawn(self.clone().meet_neighbours(mdns))),
                Err(error) => warn!("{error}"),
            }
        }
    }

    /// Gives the manager an event, and does what it asks.
    fn peers<T>(self: &Arc<Self>, event: impl FnOnce(&mut PeerManager, Now) -> T) -> T {
        let (result, actions) = self.peering.manager.step(|manager, _| {
            let result = event(manager, Now::system());
            let mut actions = Vec::from_iter(std::iter::from_fn(|| manager.poll_action()));
            for action in &mut actions {
                // Under the lock, so that saves keep their order.
                if let (Action::Save(saved), Some(_)) = (action, &self.peering.dir) {
                    self.peering.unsaved.lock().update(std::mem::take(saved));
                }
            }
            (result, actions)
        });
        actions.into_iter().for_each(|action| self.clone().carry_out(action));
        result
    }

    fn carry_out(self: Arc<Self>, action: Action) {
        let (engine, genesis) = (self.clone(), self.chain.genesis());
        match action {
            Action::Dial { id, addrs, reach } => self.spawn(engine.dial(id, addrs, reach)),
            Action::Close(peer, bye) => self.close(peer, bye),
            Action::Send(peer, records @ Discovery::Peers(_)) => {
                // They are long and can wait, so a new peer's first headers and blocks go ahead. If that lane is full, it asks again.
                let records = Encoded { lane: Lane::Bulk, ..Message::Discovery(records).encode() };
                self.link(peer).inspect(|link| _ = link.peer.send(records));
            }
            Action::Send(peer, message) => self.send(&[peer], &Message::Discovery(message).encode()),
            Action::FetchSeeds(source) => self.spawn(engine.fetch_seeds(source)),
            Action::Sign(claim) => {
                let key = self.key.clone();
                self.spawn(async move {
                    let record = workers::run(Priority::Normal, move || sign_record(claim, &key, genesis)).await;
                    engine.peers(|manager, now| manager.handle_signed(record, now));
                });
            }
            Action::Check(records) => self.spawn(async move {
                let checked = workers::run(Priority::Normal, move || records.check(genesis)).await;
                engine.peers(|manager, now| manager.handle_checked(checked, now));
            }),
            Action::Save(_) if self.peering.dir.is_none() => {}
            Action::Save(_) => drop(self.runtime.spawn_blocking(move || engine.peering.write_unsaved())),
        }
    }

    async fn dial(self: Arc<Self>, id: DialId, addrs: Vec<PeerAddr>, reach: Reach) {
        let tries_quic = addrs.iter().any(|addr| addr.transport == Transport::Quic);
        let outcome = match self.net.dial_filtered(addrs, |ip| reach.admits(ip) && self.admits_ip(ip)).await {
            Err(error) => self.punch_through(error).await,
            connected => connected,
        };
        match outcome {
            Ok(peer) => {
                self.peers(|manager, now| manager.handle_dialed(id, &connection(&peer), now));
                if tries_quic {
                    self.advise_on_udp(&peer);
                }
            }
            Err(error) => {
                debug!("a dial failed: {error}");
                let answered = error.attempts.iter().find_map(|(addr, answer)| match answer {
                    animesh_net::DialFailure::Ourselves => Some(DialFailure::Ourselves(addr.clone())),
                    animesh_net::DialFailure::SameKey => Some(DialFailure::SameKey(addr.clone())),
                    animesh_net::DialFailure::Recovered => Some(DialFailure::Recovered),
                    animesh_net::DialFailure::Refused(bye) if bye.code == ByeCode::GENERIC => {
                        Some(DialFailure::Refused)
                    }
                    _ => None,
                });
                let failure = match answered {
                    Some(failure) => failure,
                    None if error.is_other_network() => DialFailure::OtherNetwork,
                    None => DialFailure::Unreachable,
                };
                self.peers(|manager, now| manager.handle_dial_failed(id, failure, &error.to_string(), now));
            }
        }
    }

    async fn fetch_seeds(self: Arc<Self>, position: usize) {
        let source = &self.peering.sources[position];
        let seeds = source.fetch(&fetch_options(&self.config)).await.map_err(|error| error.to_string());
        let last_error = self.peering.manager.read(|manager| manager.seeds_error(position).map(str::to_owned));
        match &seeds {
            Ok(seeds) => debug!("{source} gives {} addresses", seeds.len()),
            Err(error) if last_error.as_ref() == Some(error) => debug!("still no seeds from {error}"),
            Err(error) => warn!("no seeds from {error}"),
        }
        self.peers(|manager, now| manager.handle_seeds(position, seeds, now));
    }

    async fn meet_neighbours(self: Arc<Self>, mdns: Mdns) {
        while let Some((node, addrs)) = mdns.next_neighbour().await {
            self.peers(|manager, now| manager.handle_neighbour(node, addrs, now));
        }
    }

    /// Writes what is not yet on disk, at a shutdown or for the operator.
    pub(super) async fn save_peering(self: &Arc<Self>) -> Result<(), String> {
        self.peering.manager.step(|manager, _| {
            self.peering.unsaved.lock().update(manager.take_unsaved(Now::system()).unwrap_or_default());
        });
        let engine = self.clone();
        self.runtime.spawn_blocking(move || engine.peering.write_unsaved()).await.map_err(|error| error.to_string())?
    }

    async fn save_bans(self: &Arc<Self>) -> Result<(), String> {
        self.save_peering().await.map_err(|why| format!("the change may last only until the node stops: {why}"))
    }

    pub(super) fn admits_ip(&self, ip: IpAddr) -> bool {
        self.peering.manager.read(|manager| manager.admits_ip(ip, Now::system()))
    }

    pub(super) fn admits(&self, node: NodeId) -> Result<(), String> {
        self.peering.manager.read(|manager| manager.admits(node, Now::system()))
    }

    pub(super) fn peering_connected(self: &Arc<Self>, peer: &Peer) {
        self.peers(|manager, now| manager.handle_connected(&connection(peer), now));
    }

    pub(super) fn peering_disconnected(self: &Arc<Self>, peer: &Peer, reason: &CloseReason) {
        let (peer, why) = (peer.id(), reason.to_string());
        self.peers(|manager, now| match reason {
            CloseReason::Local(_) => manager.handle_disconnected(peer, &why, now),
            CloseReason::Remote(bye) => manager.handle_bye(peer, bye, &why, now),
            CloseReason::Lost(_) => manager.handle_lost(peer, &why, now),
        });
    }

    pub(super) fn peering_liveness(self: &Arc<Self>, peer: &Peer, liveness: Liveness) {
        debug!(peer = %peer.info().node_id.short(), ?liveness, "the connection's state has changed");
        self.peers(|manager, now| match liveness {
            Liveness::Heard => manager.handle_recovered(peer.id()),
            Liveness::Silent { moved_to } => manager.handle_silent(peer.id(), moved_to, now),
        });
    }

    pub(super) fn peering_same_key(self: &Arc<Self>, remote: SocketAddr) {
        self.peers(|manager, now| manager.handle_same_key(remote, now));
    }

    pub(super) fn peering_message(self: &Arc<Self>, peer: ConnectionId, message: Discovery) {
        self.peers(|manager, now| manager.handle_message(peer, message, now));
    }

    pub(super) fn peering_round_trip(self: &Arc<Self>, peer: ConnectionId, round_trip: Duration) {
        self.peers(|manager, now| manager.handle_round_trip(peer, round_trip, now));
        self.advise_on_clock();
    }

    /// The packets of `peer` now come from `socket`.
    pub(super) fn peering_moved(self: &Arc<Self>, peer: &Peer, socket: SocketAddr) {
        debug!(peer = %peer.info().node_id.short(), "moved to {socket}");
        self.nat(|nat, _| nat.handle_moved(peer.id(), socket));
    }

    /// Notes that `node` was the first to tell of our new head.
    pub(super) fn peering_new_block(&self, node: NodeId) {
        self.peering.manager.step(|manager, now| manager.handle_new_block(node, now));
    }

    /// Notes that the node has begun to catch up.
    pub(super) fn peering_behind(self: &Arc<Self>) {
        self.peers(PeerManager::handle_behind);
    }

    /// Notes that `peer` was the first to bring something valid.
    pub(super) fn peering_useful(&self, peer: ConnectionId) {
        self.peering.manager.step(|manager, now| manager.handle_useful(peer, now));
    }

    /// Whether `peer` is one of two connections to a node, and the one not to show.
    pub(super) fn is_doubled(&self, peer: ConnectionId) -> bool {
        self.peering.manager.read(|manager| manager.has_later_twin(peer))
    }

    pub(super) fn set_own_addresses(self: &Arc<Self>, addrs: Vec<PeerAddr>) {
        self.agents.mesh.set_addrs(addrs.clone());
        self.peers(|manager, now| manager.set_own_addresses(addrs, now));
    }

    /// Whether the node makes connections that nobody asked it for.
    pub(super) fn looks_for_peers(&self) -> bool {
        !is_regtest(&self.config) || !self.peering.sources.is_empty()
    }

    pub(super) fn ban_for_score(self: &Arc<Self>, peer: ConnectionId, time: Duration) {
        if let Some(link) = self.link(peer) {
            let (node, ip) = (link.peer.info().node_id, link.peer.info().socket.ip());
            self.peers(|manager, now| manager.ban_culprit(node, ip, time, "it kept breaking the rules", now));
        }
    }

    pub(super) fn dial_report(&self) -> String {
        self.peering.manager.read(|manager| manager.dial_report(Now::system())).join("; ")
    }

    pub(super) fn joining(&self) -> Joining {
        self.peering.manager.read(PeerManager::joining)
    }

    pub(super) fn is_operators_peer(&self, node: NodeId) -> bool {
        self.peering.manager.read(|manager| manager.is_operators_peer(node))
    }

    pub(super) fn has_former_peers(&self) -> bool {
        self.peering.manager.read(PeerManager::has_former_peers)
    }

    pub(crate) fn add_peer(self: &Arc<Self>, addr: PeerAddr) {
        self.peers(|manager, now| manager.add_peer(addr, now));
    }

    pub(crate) fn remove_peer(self: &Arc<Self>, node: NodeId) -> bool {
        self.peers(|manager, now| manager.remove_peer(node, now))
    }

    /// Undoes `add_peer`, for an address whose node never answered.
    pub(crate) fn remove_addr(self: &Arc<Self>, addr: &PeerAddr) -> bool {
        self.peers(|manager, now| manager.remove_addr(addr, now))
    }

    /// Bans for a time, or until the ban is lifted. When this returns, the ban is on disk.
    pub(crate) async fn ban(self: &Arc<Self>, target: BanTarget, time: Option<Duration>) -> Result<(), String> {
        self.peers(|manager, now| manager.ban(target, time, "by the operator", now)).map_err(|why| why.to_string())?;
        self.save_bans().await
    }

    pub(crate) async fn unban(self: &Arc<Self>, target: BanTarget) -> Result<bool, String> {
        let was_banned = self.peers(|manager, now| manager.unban(target, now));
        self.save_bans().await.map(|()| was_banned)
    }

    pub(crate) fn bans(&self) -> Vec<Ban> {
        self.peering.manager.read(|manager| manager.bans(Now::system()))
    }

    /// What `seeds export` lists.
    pub(crate) fn known_seeds(&self) -> Vec<Seed> {
        self.peering.manager.read(|manager| manager.known_seeds(Now::system()))
    }
}
