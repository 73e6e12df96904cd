//! `p2p.*`: the node's peers, and the operator's say over them.

use std::time::Duration;

use animesh_seeds::BanTarget;
use animesh_wire::{NodeId, PeerAddr};

use super::chain::{HEADER, SYNC};
use super::guard::Access;
use super::method::{Fault, Method, Params, reply};
use super::shape::*;

const STATUS: Shape = Object(&[
    ("nodeId", HASH),
    ("agent", Text),
    ("network", Text),
    ("chainId", Count),
    ("algPolicyRoot", HASH),
    ("genesis", HASH),
    ("listen", List(&Text)),
    ("nat", Object(&[("reachability", Text), ("addrs", List(&Text)), ("portMapping", Maybe(&Text))])),
    ("services", Object(&[])),
    ("head", HEADER),
    ("prunedHeight", Maybe(&Count)),
    ("sync", SYNC),
    ("peers", Count),
    ("inbound", Count),
    ("whyNoPeers", Maybe(&Text)),
    ("whyNotReady", Maybe(&Text)),
    ("clockOffsetMs", Maybe(&Number)),
    ("pendingTxs", Count),
    ("bytesIn", Count),
    ("bytesOut", Count),
    ("uptimeSecs", Count),
]);
const PEER: Shape = Object(&[
    ("nodeId", HASH),
    ("addr", Text),
    ("transport", Text),
    ("inbound", Bool),
    ("agent", Text),
    ("rttMs", Maybe(&Number)),
    ("score", Number),
    ("bytesIn", Count),
    ("bytesOut", Count),
]);

pub(super) const METHODS: &[Method] = &[
    Method::named("p2p.getStatus", "The node's id, network, listeners, head and traffic")
        .gives(STATUS)
        .open(|node, _| reply(node.status())),
    Method::named("p2p.listPeers", "The connected peers")
        .gives(List(&PEER))
        .open(|node, _| reply(node.endpoint.0.peer_statuses())),
    Method::named("p2p.getBans", "The node ids and addresses that are refused")
        .gives(List(&Object(&[
            ("nodeId", Maybe(&HASH)),
            ("ip", Maybe(&Text)),
            ("until", Maybe(&Count)),
            ("reason", Text),
        ])))
        .open(|node, _| reply(node.endpoint.0.peers.read(|manager| manager.bans(animesh_guard::Now::system())))),
    Method::named("p2p.getAddressBook", "The nodes that this one knows of")
        .gives(List(&Object(&[("addr", Text)])))
        .admin(|node, _| {
            reply(node.endpoint.0.peers.read(|manager| manager.known_seeds(animesh_guard::Now::system())))
        }),
    Method::named("p2p.addPeer", "Keeps an address connected until the node stops")
        .takes(&[("addr", Text)])
        .gives(Bool)
        .admin(|node, params| {
            let addr: PeerAddr = params.get(0)?;
            if addr.port == 0 {
                return Err(Fault::params(format!("{addr} cannot be dialled: its port is 0")));
            }
            if addr.node_id == Some(node.endpoint.id()) {
                return Err(Fault::refused(format!("{addr} is this node itself")));
            }
            node.endpoint.0.peers.step(|manager, now| manager.add_peer(addr, now));
            reply(true)
        }),
    Method::named(
        "p2p.removePeer",
        "Drops a peer, by id or address, and says whether it was connected or being dialled",
    )
    .takes(&[("nodeId", Text)])
    .gives(Bool)
    .admin(|node, params| match params.get::<PeerAddr>(0) {
        Ok(PeerAddr { node_id: Some(id), .. }) => {
            reply(node.endpoint.0.peers.step(|manager, now| manager.remove_peer(id, now)))
        }
        Ok(addr) => reply(node.endpoint.0.peers.step(|manager, now| manager.remove_addr(&addr, now))),
        Err(_) => {
            let id = params.get::<NodeId>(0)?;
            reply(node.endpoint.0.peers.step(|manager, now| manager.remove_peer(id, now)))
        }
    }),
    Method::named("p2p.banPeer", "Refuses a node id or an IP address, for a time or for good")
        .takes(&[("nodeId", Text), ("seconds", Maybe(&Count))])
        .gives(Bool)
        .task(Access::Token, |node, params| {
            Box::pin(async move {
                let time = params.get::<Option<u64>>(1)?.map(Duration::from_secs);
                node.endpoint.0.peers.ban(ban_target(&params)?, time).await.map_err(Fault::refused)?;
                reply(true)
            })
        }),
    Method::named("p2p.unbanPeer", "Lifts a ban, and says whether there was one")
        .takes(&[("nodeId", Text)])
        .gives(Bool)
        .task(Access::Token, |node, params| {
            Box::pin(
                async move { reply(node.endpoint.0.peers.unban(ban_target(&params)?).await.map_err(Fault::refused)?) },
            )
        }),
];

fn ban_target(params: &Params) -> Result<BanTarget, Fault> {
    params.get::<String>(0)?.parse().map_err(Fault::params)
}
