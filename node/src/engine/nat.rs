//! Driving the NAT machine: its dial backs and punches, and the router's port mappings.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use animesh_guard::Driven;
use animesh_net::{DialError, DialFailure, Peer};
use animesh_seeds::nat::{Contact, Mapped, NatAction, NatConfig, NatMachine, keep_mapped};
use animesh_wire::nat::Nat;
use animesh_wire::{ConnectionId, Features, Message, NodeId, PeerAddr, Transport};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tracing::{debug, info, warn};

use super::Engine;
use crate::{Config, NatStatus};

pub(super) struct Traversal {
    machine: Driven<NatMachine>,
    /// The dials that wait for an introduction to each node. The peer manager bounds them.
    waiting: Mutex<BTreeMap<NodeId, Vec<oneshot::Sender<Option<PeerAddr>>>>>,
    /// Held while the peer manager is told our addresses, so that the last to tell it tells it the latest.
    advertising: Mutex<()>,
    mapping: Mutex<Option<String>>,
}

impl Traversal {
    pub(super) fn new(config: &Config, listen: &[PeerAddr]) -> Self {
        let (external, allow_private) = (config.external_addrs.clone(), config.network.allow_private);
        let machine = NatMachine::new(NatConfig { listen: listen.to_vec(), external, allow_private }, Instant::now());
        let (waiting, advertising, mapping) = Default::default();
        Self { machine: Driven::new(machine, NatMachine::poll_timeout), waiting, advertising, mapping }
    }

    pub(super) fn status(&self) -> NatStatus {
        let (reachability, addrs) = self.machine.read(|nat| (nat.reachability(), nat.addresses().to_vec()));
        NatStatus { reachability, addrs, port_mapping: self.mapping.lock().clone() }
    }
}

impl Engine {
    pub(super) fn start_nat(self: &Arc<Self>) {
        self.nat(NatMachine::handle_timeout);
        let engine = self.clone();
        self.spawn(async move { engine.nat.machine.run_timer(|| engine.nat(NatMachine::handle_timeout)).await });
        if let Some(gateway) = self.config.port_mapping {
            // This task outlives the order to stop, and a shutdown waits for it to release the mappings.
            let engine = self.clone();
            self.runtime.spawn(async move {
                keep_mapped(
                    gateway,
                    &engine.key,
                    engine.net.listen_addrs(),
                    |mapped| engine.mapped(mapped),
                    engine.stopped(),
                )
                .await;
            });
        }
    }

    pub(super) fn nat_connected(self: &Arc<Self>, peer: &Peer) {
        let info = peer.info();
        if info.features.has(Features::DISCOVERY) {
            let (node, socket) = (info.node_id, info.socket);
            let contact = Contact { node, socket, transport: peer.transport(), outbound: !info.inbound };
            self.nat(|nat, _| nat.handle_connected(peer.id(), contact));
        }
    }

    /// Gives the machine an event, and does what it asks.
    pub(super) fn nat(self: &Arc<Self>, event: impl FnOnce(&mut NatMachine, Instant)) {
        let actions = self.nat.machine.step(|nat, now| {
            let before = nat.reachability();
            event(nat, now);
            if nat.reachability() != before {
                debug!("this node's reachability is now {:?}", nat.reachability());
            }
            Vec::from_iter(std::iter::from_fn(|| nat.poll_action()))
        });
        for action in actions {
            match action {
                NatAction::Send(peer, message) => self.send_nat(peer, message),
                NatAction::Probe { peer, nonce, addr } => {
                    let engine = self.clone();
                    self.spawn(async move {
                        let reached = Some(engine.net.probe(addr).await.is_ok());
                        engine.send_nat(peer, Nat::Dialed { nonce, reached });
                    });
                }
                NatAction::Punch(node, addr) => {
                    if self.admits_ip(addr.ip()) && self.admits(node).is_ok() {
                        self.net.punch(addr);
                    }
                }
                NatAction::Introduced(node, addr) => {
                    self.nat
                        .waiting
                        .lock()
                        .remove(&node)
                        .into_iter()
                        .flatten()
                        .for_each(|to| _ = to.send(addr.clone()));
                }
                NatAction::Advertise(_) => {
                    let _in_order = self.nat.advertising.lock();
                    self.set_own_addresses(self.nat.machine.read(|nat| nat.addresses().to_vec()));
                }
            }
        }
    }

    fn send_nat(&self, peer: ConnectionId, message: Nat) {
        self.send(&[peer], &Message::Nat(message).encode());
    }

    fn mapped(self: &Arc<Self>, Mapped { ports, summary }: Mapped) {
        if self.nat.mapping.lock().replace(summary.clone()).as_ref() != Some(&summary) {
            if ports.is_empty() { warn!("port mapping: {summary}") } else { info!("port mapping: {summary}") }
        }
        self.nat(|nat, now| nat.handle_mapped(ports, now));
    }

    /// Follows up a dial that `failed`: if a known node was silent on QUIC, dials it again through a punched hole.
    pub(super) async fn punch_through(self: &Arc<Self>, failed: DialError) -> Result<Peer, DialError> {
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
    pub(super) async fn punch_to(self: &Arc<Self>, node: NodeId) -> Option<Peer> {
        let (to, introduced) = oneshot::channel();
        self.nat.waiting.lock().entry(node).or_default().push(to);
        self.nat(|nat, now| nat.introduce(node, now));
        let addr = introduced.await.ok()??;
        debug!(peer = %node.short(), %addr, "dialling through a punched hole");
        self.net.dial_filtered(vec![addr], |ip| self.admits_ip(ip)).await.ok()
    }
}
