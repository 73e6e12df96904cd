//! What the node says about itself.

use std::time::Instant;

use animesh_chain::StoreError;
use animesh_handshake::alg_policy_root;
use animesh_wire::{Hash, Header, PeerAddr};

use super::{AGENT, Engine};
use crate::{PeerStatus, Status, SyncStatus, TxStatus};

impl Engine {
    pub(crate) fn head(&self) -> Header {
        self.chain.tip().header
    }

    pub(crate) fn listen_addrs(&self) -> Vec<PeerAddr> {
        self.net.listen_addrs().iter().map(|addr| addr.clone().pinned(self.key.node_id())).collect()
    }

    pub(crate) fn tx_status(&self, hash: Hash) -> Result<TxStatus, StoreError> {
        Ok(match self.chain.tx_status(hash)? {
            animesh_chain::TxStatus::Unknown => TxStatus::Unknown,
            animesh_chain::TxStatus::Pending => TxStatus::Pending,
            animesh_chain::TxStatus::Mined { height, .. } => TxStatus::Mined { height },
        })
    }

    pub(crate) fn sync_status(&self) -> SyncStatus {
        let (status, height) = (self.syncer.read(|syncer| syncer.status()), self.head().height);
        let target = if status.syncing { status.target.max(height) } else { height };
        let animesh_sync::Status { syncing, blocks_per_second, out_of_reach, .. } = status;
        SyncStatus { syncing, height, target, blocks_per_second, out_of_reach }
    }

    pub(crate) fn peer_statuses(&self) -> Vec<PeerStatus> {
        let mut peers: Vec<_> = self.links.read().values().map(|link| link.peer.clone()).collect();
        peers.retain(|peer| !peer.is_closed() && !self.is_doubled(peer.id()));
        peers.sort_by_key(|peer| peer.id());
        let describe = |peer: &animesh_net::Peer| {
            let (info, traffic) = (peer.info(), peer.traffic());
            PeerStatus {
                node_id: info.node_id,
                addr: PeerAddr::new(peer.socket(), peer.transport()),
                transport: peer.transport(),
                inbound: info.inbound,
                agent: info.identify.agent.clone(),
                rtt_ms: peer.rtt().map(|rtt| rtt.as_micros() as f64 / 1000.0),
                score: self.gossip.read(|gossip| gossip.score(peer.id(), Instant::now())).unwrap_or_default(),
                bytes_in: traffic.bytes_received,
                bytes_out: traffic.bytes_sent,
            }
        };
        peers.iter().map(describe).collect()
    }

    pub(crate) fn status(&self) -> Status {
        let (network, traffic) = (&self.config.network, self.net.traffic());
        let (mut peers, mut inbound) = (0, 0);
        let links: Vec<_> = self.links.read().values().cloned().collect();
        for link in links.iter().filter(|link| !link.peer.is_closed() && !self.is_doubled(link.peer.id())) {
            peers += 1;
            inbound += usize::from(link.peer.info().inbound);
        }
        Status {
            node_id: self.key.node_id(),
            agent: AGENT.to_owned(),
            network: network.name.clone(),
            chain_id: network.chain_id,
            alg_policy_root: alg_policy_root(&network.sig_algs),
            genesis: self.chain.genesis(),
            listen: self.listen_addrs(),
            nat: self.nat.status(),
            services: self.services.clone(),
            head: self.head(),
            pruned_height: self.chain.pruned_height(),
            sync: self.sync_status(),
            peers,
            inbound,
            why_no_peers: (peers == 0).then(|| self.dial_report()),
            why_not_ready: self.readiness().err().map(|why| why.reason),
            clock_offset_ms: self.clock_offset_ms(),
            pending_txs: self.chain.pool_stats().count,
            bytes_in: traffic.bytes_received,
            bytes_out: traffic.bytes_sent,
            uptime_secs: self.started.elapsed().as_secs(),
        }
    }
}
