//! Driving the NAT machine: its dial-backs and hole punches, and the router's port mappings.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use animesh_guard::{Driven, Now};
use animesh_handshake::SecretKey;
use animesh_net::{DialError, DialFailure, Net, Peer};
use animesh_seeds::PeerManager;
use animesh_seeds::nat::{Contact, Gateway, Mapped, NatAction, NatConfig, NatMachine, Reachability, keep_mapped};
use animesh_wire::nat::Nat;
use animesh_wire::{Features, Message, NodeId, PeerAddr, Transport};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tracing::{debug, info, warn};

use crate::config::EndpointConfig;
use crate::connections::Connections;
use crate::tasks::Tasks;

/// How a node looks from outside.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct NatStatus {
    /// What peers found when they dialled it back.
    pub reachability: Reachability,
    /// The addresses that it advertises.
    pub addrs: Vec<PeerAddr>,
    /// What its router forwards, or why it does not. `None` unless the router has been asked.
    pub port_mapping: Option<String>,
}

pub struct NatDriver {
    machine: Driven<NatMachine>,
    /// The dials that wait for an introduction to each node. The peer manager bounds them.
    waiting: Mutex<BTreeMap<NodeId, Vec<oneshot::Sender<Option<PeerAddr>>>>>,
    addresses: watch::Sender<Vec<PeerAddr>>,
    mapping: Mutex<Option<String>>,
    tasks: Tasks,
    net: Net,
    connections: Arc<Connections>,
    /// Only asked who is banned.
    manager: Arc<Driven<PeerManager>>,
}

impl NatDriver {
    pub(crate) fn new(
        config: &EndpointConfig,
        tasks: &Tasks,
        net: &Net,
        connections: &Arc<Connections>,
        manager: &Arc<Driven<PeerManager>>,
    ) -> Self {
        let (listen, external) = (net.listen_addrs().to_vec(), config.external_addrs.clone());
        let settings = NatConfig { listen, external, allow_private: config.allow_private };
        Self {
            machine: Driven::new(NatMachine::new(settings, Instant::now()), NatMachine::poll_timeout),
            waiting: Mutex::default(),
            addresses: watch::Sender::default(),
            mapping: Mutex::default(),
            tasks: tasks.clone(),
            net: net.clone(),
            connections: connections.clone(),
            manager: manager.clone(),
        }
    }

    pub fn status(&self) -> NatStatus {
        let (reachability, addrs) = self.machine.read(|nat| (nat.reachability(), nat.addresses().to_vec()));
        NatStatus { reachability, addrs, port_mapping: self.mapping.lock().clone() }
    }

    /// The addresses to advertise, now and at each change.
    pub(crate) fn addresses(&self) -> watch::Receiver<Vec<PeerAddr>> {
        let mut addresses = self.addresses.subscribe();
        addresses.mark_changed();
        addresses
    }

    pub(crate) fn start(self: &Arc<Self>, gateway: Option<Gateway>, key: Arc<SecretKey>) {
        self.step(NatMachine::handle_timeout);
        let this = self.clone();
        self.tasks.spawn(async move { this.machine.run_timer(|| this.step(NatMachine::handle_timeout)).await });
        if let Some(gateway) = gateway {
            // It releases the mappings after the order to stop.
            let this = self.clone();
            self.tasks.spawn_to_end(async move {
                let on_mapped = |mapped| this.on_mapped(mapped);
                keep_mapped(gateway, &key, this.net.listen_addrs(), on_mapped, this.tasks.stopped()).await;
            });
        }
    }

    pub(crate) fn on_connected(&self, peer: &Peer) {
        let info = peer.info();
        if info.features.has(Features::DISCOVERY) {
            let (node, socket) = (info.node_id, info.socket);
            let contact = Contact { node, socket, transport: peer.transport(), outbound: !info.inbound };
            self.step(|nat, _| nat.handle_connected(peer.id(), contact));
        }
    }

    /// Gives the machine an event, and does what it asks.
    pub(crate) fn step(&self, event: impl FnOnce(&mut NatMachine, Instant)) {
        let mut after = Vec::new();
        self.machine.step(|nat, now| {
            let before = nat.reachability();
            event(nat, now);
            if nat.reachability() != before {
                debug!("this node's reachability is now {:?}", nat.reachability());
            }
            while let Some(action) = nat.poll_action() {
                match action {
                    NatAction::Advertise(_) => _ = self.addresses.send_replace(nat.addresses().to_vec()),
                    action => after.push(action),
                }
            }
        });
        after.into_iter().for_each(|action| self.carry_out(action));
    }

    fn carry_out(&self, action: NatAction) {
        match action {
            NatAction::Send(peer, message) => self.connections.send(&[peer], &Message::Nat(message)),
            NatAction::Probe { peer, nonce, addr } => {
                let (net, connections) = (self.net.clone(), self.connections.clone());
                self.tasks.spawn(async move {
                    let reached = Some(net.probe(addr).await.is_ok());
                    connections.send(&[peer], &Message::Nat(Nat::Dialed { nonce, reached }));
                });
            }
            NatAction::Punch(node, addr) => {
                if self.admits_ip(addr.ip()) && self.manager.read(|manager| manager.admits(node, Now::system())).is_ok()
                {
                    self.net.punch(addr);
                }
            }
            NatAction::Introduced(node, addr) => {
                for dial in self.waiting.lock().remove(&node).into_iter().flatten() {
                    _ = dial.send(addr.clone());
                }
            }
            NatAction::Advertise(_) => {}
        }
    }

    pub(crate) fn admits_ip(&self, ip: IpAddr) -> bool {
        self.manager.read(|manager| manager.admits_ip(ip, Now::system()))
    }

    fn on_mapped(&self, Mapped { ports, summary }: Mapped) {
        if self.mapping.lock().replace(summary.clone()).as_ref() != Some(&summary) {
            if ports.is_empty() { warn!("port mapping: {summary}") } else { info!("port mapping: {summary}") }
        }
        self.step(|nat, now| nat.handle_mapped(ports, now));
    }

    /// Follows up a dial that `failed`: if a known node was silent on QUIC, dials it again through a punched hole.
    pub(crate) async fn punch_through(&self, failed: DialError) -> Result<Peer, DialError> {
        let is_silent = |failure: &DialFailure| matches!(failure, DialFailure::Unreachable(_));
        if failed.attempts.iter().any(|(_, failure)| *failure == DialFailure::Recovered) {
            return Err(failed);
        }
        let mut silent = failed.attempts.iter().filter(|(_, failure)| is_silent(failure)).map(|(addr, _)| addr);
        let Some(node) = silent.find_map(|addr| addr.node_id.filter(|_| addr.transport == Transport::Quic)) else {
            return Err(failed);
        };
        self.punch_to(node).await.ok_or(failed)
    }

    /// Has a peer that we share with `node` introduce us, and dials through the hole that this punches.
    pub(crate) async fn punch_to(&self, node: NodeId) -> Option<Peer> {
        let (to, introduced) = oneshot::channel();
        self.waiting.lock().entry(node).or_default().push(to);
        self.step(|nat, now| nat.introduce(node, now));
        let addr = introduced.await.ok()??;
        debug!(peer = %node.short(), %addr, "dialling through a punched hole");
        self.net.dial_filtered(vec![addr], |ip| self.admits_ip(ip)).await.ok()
    }
}
