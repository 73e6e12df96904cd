//! `p2p.*`: the node's peers, and the operator's say over them.

use std::time::Duration;

use animesh_seeds::BanTarget;
use animesh_wire::{NodeId, PeerAddr};

use super::call::{Fault, Method, Params, reply};
use super::guard::Access;

pub(super) const METHODS: &[Method] = &[
    Method::open("p2p.getStatus", &[], |node, _| reply(node.status())),
    Method::open("p2p.listPeers", &[], |node, _| reply(node.peer_statuses())),
    Method::open("p2p.getBans", &[], |node, _| reply(node.bans())),
    Method::admin("p2p.getAddressBook", &[], |node, _| reply(node.known_seeds())),
    Method::admin("p2p.addPeer", &["addr"], |node, params| {
        let addr: PeerAddr = params.get(0)?;
        if addr.port == 0 {
            return Err(Fault::params(format!("{addr} cannot be dialled: its port is 0")));
        }
        if addr.node_id == Some(node.key.node_id()) {
            return Err(Fault::refused(format!("{addr} is this node itself")));
        }
        node.add_peer(addr);
        reply(true)
    }),
    Method::admin("p2p.removePeer", &["nodeId"], |node, params| match params.get::<PeerAddr>(0) {
        Ok(PeerAddr { node_id: Some(id), .. }) => reply(node.remove_peer(id)),
        Ok(addr) => reply(node.remove_addr(&addr)),
        Err(_) => reply(node.remove_peer(params.get::<NodeId>(0)?)),
    }),
    Method::task("p2p.banPeer", &["nodeId", "seconds"], Access::Token, |node, params| {
        Box::pin(async move {
            let time = params.get::<Option<u64>>(1)?.map(Duration::from_secs);
            node.ban(ban_target(&params)?, time).await.map_err(Fault::refused)?;
            reply(true)
        })
    }),
    Method::task("p2p.unbanPeer", &["nodeId"], Access::Token, |node, params| {
        Box::pin(async move { reply(node.unban(ban_target(&params)?).await) })
    }),
];

fn ban_target(params: &Params) -> Result<BanTarget, Fault> {
    params.get::<String>(0)?.parse().map_err(Fault::params)
}
