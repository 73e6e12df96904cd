//! `p2p.*`: the node's peers, and the operator's control over them.

use std::time::Duration;

use animesh_guard::Now;
use animesh_wire::PeerAddr;

use crate::api::*;
use crate::server::handler::{Handler, blocking, task};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        blocking(|node, GetStatus {}| Ok(node.status())),
        blocking(|node, ListPeers {}| Ok(node.endpoint.0.peer_statuses())),
        blocking(|node, GetBans {}| Ok(node.endpoint.0.peers.read(|manager| manager.bans(Now::system())))),
        blocking(|node, GetAddressBook {}| {
            Ok(node.endpoint.0.peers.read(|manager| manager.known_seeds(Now::system())))
        }),
        blocking(|node, AddPeer { addr }| {
            if addr.port == 0 {
                return Err(RpcError::params(format!("{addr} cannot be dialled: its port is 0")));
            }
            if addr.node_id == Some(node.endpoint.id()) {
                return Err(RpcError::refused(format!("{addr} is this node itself")));
            }
            node.endpoint.0.peers.step(|manager, now| manager.add_peer(addr, now));
            Ok(true)
        }),
        blocking(|node, RemovePeer { peer }| {
            let id = match peer.parse() {
                Ok(PeerAddr { node_id: Some(id), .. }) => id,
                Ok(addr) => return Ok(node.endpoint.0.peers.step(|manager, now| manager.remove_addr(&addr, now))),
                Err(_) => peer.parse().map_err(|why| RpcError::param("nodeId", why))?,
            };
            Ok(node.endpoint.0.peers.step(|manager, now| manager.remove_peer(id, now)))
        }),
        task(async |node, BanPeer { target, seconds }| {
            let (target, time) = (target.parse().map_err(RpcError::params)?, seconds.map(Duration::from_secs));
            node.endpoint.0.peers.ban(target, time).await.map_err(RpcError::refused)?;
            Ok(true)
        }),
        task(async |node, UnbanPeer { target }| {
            node.endpoint.0.peers.unban(target.parse().map_err(RpcError::params)?).await.map_err(RpcError::refused)
        }),
    ]
}
