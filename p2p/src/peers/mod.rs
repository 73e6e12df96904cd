//! Driving the peer manager: its dials, seed sources, signatures and files.

mod diagnostics;
mod store;

use std::sync::Arc;
use std::time::Duration;

use animesh_guard::{Driven, Now};
use animesh_handshake::SecretKey;
use animesh_net::{Net, Peer};
use animesh_seeds::{
    Action, BanTarget, Connection, DialFailure, DialId, FetchOptions, Mdns, PeerConfig, PeerManager, Problem, Reach,
    Saved, SeedSource, sign_record,
};
use animesh_wire::discovery::Discovery;
use animesh_wire::{ByeCode, ConnectionId, Encoded, Lane, Message, NodeId, PeerAddr, Transport};
use parking_lot::Mutex;
use tracing::{debug, warn};

use self::diagnostics::Diagnostics;
use self::store::PeerFiles;
use crate::config::EndpointConfig;
use crate::connections::Connections;
use crate::descriptors;
use crate::error::EndpointError;
use crate::nat::NatDriver;
use crate::tasks::Tasks;
use crate::workers::{self, Priority};

pub struct Peers {
    manager: Arc<Driven<PeerManager>>,
    files: Option<Arc<PeerFiles>>,
    diagnostics: Mutex<Diagnostics>,
    config: EndpointConfig,
    key: Arc<SecretKey>,
    tasks: Tasks,
    net: Net,
    connections: Arc<Connections>,
    nat: Arc<NatDriver>,
}

fn sources(config: &EndpointConfig) -> impl Iterator<Item = &SeedSource> {
    config.seeds.iter().chain(&config.network_seeds)
}

fn fetch_options(config: &EndpointConfig) -> FetchOptions {
    let (chain_id, keys) = (Some(config.network.chain_id), config.seeds_keys.clone());
    FetchOptions { chain_id, keys, name_server: config.dns_server, ..FetchOptions::default() }
}

fn connection(peer: &Peer) -> Connection {
    let info = peer.info();
    let addr = info.dialed.as_ref().unwrap_or(&info.addr).clone();
    let (node_id, remote, inbound, features) = (info.node_id, info.socket, info.inbound, info.features);
    Connection { peer: peer.id(), node_id, addr, remote, inbound, features, instance: info.identify.instance }
}

impl Peers {
    /// Reads the address book, the bans and the seed files. A mistake in one of the operator's files stops the start;
    /// a document that is merely out of date does not, since the book may well do without it, or the clock be wrong.
    pub(crate) async fn load(
        config: &EndpointConfig,
        key: &SecretKey,
    ) -> Result<Arc<Driven<PeerManager>>, EndpointError> {
        for source in config.seeds.iter().filter(|source| source.is_local()) {
            match source.fetch(&fetch_options(config)).await {
                Err(error) if !matches!(error.problem, Problem::Expired(_) | Problem::FromTheFuture(_)) => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        let saved = config.peers_dir.as_deref().map(Saved::load).transpose()?.unwrap_or_default();
        let settings = PeerConfig {
            node_id: key.node_id(),
            allow_private: config.allow_private,
            discover: config.discover,
            outbound: config.max_outbound,
            max_inbound: descriptors::fit_inbound(config.max_inbound),
            seed_mode: config.seed_mode,
            has_chain: config.has_chain,
            allow: (!config.allow.is_empty()).then(|| config.allow.iter().copied().collect()),
            seed_sources: sources(config).map(SeedSource::to_string).collect(),
        };
        let now = Now::system();
        let mut manager = PeerManager::new(settings, saved, rand::random(), now);
        config.peers.iter().for_each(|addr| manager.add_peer(addr.clone(), now));
        Ok(Arc::new(Driven::new(manager, |manager| Some(manager.poll_timeout()))))
    }

    pub(crate) fn new(
        config: &EndpointConfig,
        key: &Arc<SecretKey>,
        tasks: &Tasks,
        net: &Net,
        connections: &Arc<Connections>,
        nat: &Arc<NatDriver>,
        manager: Arc<Driven<PeerManager>>,
    ) -> Self {
        Self {
            manager,
            files: config.peers_dir.clone().map(|dir| Arc::new(PeerFiles::new(dir))),
            diagnostics: Mutex::default(),
            config: config.clone(),
            key: key.clone(),
            tasks: tasks.clone(),
            net: net.clone(),
            connections: connections.clone(),
            nat: nat.clone(),
        }
    }

    pub(crate) fn start(self: &Arc<Self>) {
        let (this, config) = (self.clone(), &self.config);
        self.tasks.spawn(async move { this.manager.run_timer(|| this.step(PeerManager::handle_timeout)).await });
        diagnostics::check_udp_buffers(self.net.listen_addrs());
        if sources(config).next().is_some() || !config.peers.is_empty() || self.read(|it| it.counts().known) > 0 {
            self.tasks.spawn(diagnostics::warn_without_peers(self.manager.clone()));
        }
        // On a public network nobody else may send us to a private address, and so neither may the LAN.
        if config.mdns && config.allow_private {
            match Mdns::start(self.key.node_id(), config.has_chain, config.network.genesis, self.net.listen_addrs()) {
                Ok(Some(mdns)) => self.tasks.spawn(self.clone().follow_mdns(mdns)),
                Ok(None) => {}
                Err(error) => warn!("{error}"),
            }
        }
    }

    /// Looks at the manager.
    pub fn read<T>(&self, look: impl FnOnce(&PeerManager) -> T) -> T {
        self.manager.read(look)
    }

    /// Gives the manager an event, and does what it asks.
    pub fn step<T>(self: &Arc<Self>, event: impl FnOnce(&mut PeerManager, Now) -> T) -> T {
        let (result, actions) = self.manager.step(|manager, _| {
            let result = event(manager, Now::system());
            let mut actions = Vec::from_iter(std::iter::from_fn(|| manager.poll_action()));
            for action in &mut actions {
                if let (Action::Save(saved), Some(files)) = (action, &self.files) {
                    files.queue(std::mem::take(saved));
                }
            }
            (result, actions)
        });
        actions.into_iter().for_each(|action| self.carry_out(action));
        result
    }

    fn carry_out(self: &Arc<Self>, action: Action) {
        let (this, genesis) = (self.clone(), self.config.network.genesis);
        match action {
            Action::Dial { id, addrs, reach } => self.tasks.spawn(this.dial(id, addrs, reach)),
            Action::Close(peer, bye) => self.connections.close(peer, bye),
            Action::Send(peer, records @ Discovery::Peers(_)) => {
                // They are long and can wait, so all else goes ahead. If that lane is full, the peer asks again.
                if let Some(peer) = self.connections.get(peer) {
                    peer.send(Encoded { lane: Lane::Bulk, ..Message::Discovery(records).encode() });
                }
            }
            Action::Send(peer, message) => self.connections.send(&[peer], &Message::Discovery(message)),
            Action::FetchSeeds(source) => self.tasks.spawn(this.fetch_seeds(source)),
            Action::Sign(claim) => self.tasks.spawn(async move {
                let key = this.key.clone();
                let record = workers::run(Priority::Normal, move || sign_record(claim, &key, genesis)).await;
                this.step(|manager, now| manager.handle_signed(record, now));
            }),
            Action::Check(records) => self.tasks.spawn(async move {
                let checked = workers::run(Priority::Normal, move || records.check(genesis)).await;
                this.step(|manager, now| manager.handle_checked(checked, now));
            }),
            Action::Save(_) => {
                if let Some(files) = self.files.clone() {
                    drop(self.tasks.blocking(move || files.write()));
                }
            }
        }
    }

    async fn dial(self: Arc<Self>, id: DialId, addrs: Vec<PeerAddr>, reach: Reach) {
        let tries_quic = addrs.iter().any(|addr| addr.transport == Transport::Quic);
        let outcome = match self.net.dial_filtered(addrs, |ip| reach.admits(ip) && self.nat.admits_ip(ip)).await {
            Err(error) => self.nat.punch_through(error).await,
            connected => connected,
        };
        match outcome {
            Ok(peer) => {
                self.step(|manager, now| manager.handle_dialed(id, &connection(&peer), now));
                if tries_quic {
                    self.diagnostics.lock().check_udp(&peer, &self.connections);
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
                self.step(|manager, now| manager.handle_dial_failed(id, failure, &error.to_string(), now));
            }
        }
    }

    /// Connects to a node that a circuit is relayed to. The peer manager did not ask for it.
    pub(crate) async fn dial_directly(self: Arc<Self>, node: NodeId, addrs: Vec<PeerAddr>) {
        let reach = Reach::of_peers(self.config.allow_private);
        if let Err(error) = self.net.dial_filtered(addrs, |ip| reach.admits(ip) && self.nat.admits_ip(ip)).await
            && self.nat.punch_to(node).await.is_none()
        {
            debug!(peer = %node.short(), "circuits to it stay relayed: {error}");
        }
    }

    async fn fetch_seeds(self: Arc<Self>, position: usize) {
        let Some(source) = sources(&self.config).nth(position) else { return };
        let seeds = source.fetch(&fetch_options(&self.config)).await.map_err(|error| error.to_string());
        let last_error = self.read(|manager| manager.seeds_error(position).map(str::to_owned));
        match &seeds {
            Ok(seeds) => debug!("{source} gives {} addresses", seeds.len()),
            Err(error) if last_error.as_ref() == Some(error) => debug!("still no seeds from {error}"),
            Err(error) => warn!("no seeds from {error}"),
        }
        self.step(|manager, now| manager.handle_seeds(position, seeds, now));
    }

    async fn follow_mdns(self: Arc<Self>, mdns: Mdns) {
        while let Some((node, addrs)) = mdns.next_peer().await {
            self.step(|manager, now| manager.handle_lan_peer(node, addrs, now));
        }
    }

    /// Writes what is not yet on disk.
    pub(crate) async fn save(&self) -> Result<(), String> {
        let Some(files) = self.files.clone() else { return Ok(()) };
        self.manager.step(|manager, _| files.queue(manager.take_unsaved(Now::system()).unwrap_or_default()));
        self.tasks.blocking(move || files.write()).await.map_err(|error| error.to_string())?
    }

    async fn save_bans(&self) -> Result<(), String> {
        self.save().await.map_err(|why| format!("the change may last only until the node stops: {why}"))
    }

    pub(crate) fn on_connected(self: &Arc<Self>, peer: &Peer) {
        self.step(|manager, now| manager.handle_connected(&connection(peer), now));
    }

    pub(crate) fn on_round_trip(self: &Arc<Self>, peer: ConnectionId, round_trip: Duration) {
        self.step(|manager, now| manager.handle_round_trip(peer, round_trip, now));
        self.diagnostics.lock().check_clock(&self.connections);
    }

    /// Notes that `peer` was the first to bring something valid, which protects it from eviction.
    pub fn on_useful(&self, peer: ConnectionId) {
        self.manager.step(|manager, now| manager.handle_useful(peer, now));
    }

    pub(crate) fn ban_for_score(self: &Arc<Self>, peer: ConnectionId, time: Duration) {
        if let Some(peer) = self.connections.get(peer) {
            let (node, ip) = (peer.info().node_id, peer.info().socket.ip());
            self.step(|manager, now| manager.ban_node(node, ip, time, "it kept breaking the rules", now));
        }
    }

    /// Each address that was dialled, and what came of that.
    pub fn dial_report(&self) -> String {
        self.read(|manager| manager.dial_report(Now::system())).join("; ")
    }

    /// Bans for a time, or until the ban is lifted. When this returns, the ban is on disk.
    pub async fn ban(self: &Arc<Self>, target: BanTarget, time: Option<Duration>) -> Result<(), String> {
        self.step(|manager, now| manager.ban(target, time, "by the operator", now)).map_err(|why| why.to_string())?;
        self.save_bans().await
    }

    pub async fn unban(self: &Arc<Self>, target: BanTarget) -> Result<bool, String> {
        let was_banned = self.step(|manager, now| manager.unban(target, now));
        self.save_bans().await.map(|()| was_banned)
    }
}
