//! Finding peers on the LAN by multicast DNS.
//!
//! A node announces its id and ports under its network's genesis hash, and only on the interfaces that it listens on.
//! An announcement proves nothing: the id is checked by the handshake, like any other.

use std::net::{IpAddr, SocketAddr};

use animesh_wire::{Hash, NodeId, PeerAddr, Transport};
use mdns_sd::{IfKind, Receiver, ResolvedService, ServiceDaemon, ServiceEvent, ServiceInfo};

use crate::netgroup::Scope;

const SERVICE: &str = "_animica._udp.local.";
/// The TXT key of a full node's id, and that of a node without a chain, which version 0.1.0 therefore ignores.
const ID: &str = "id";
const NO_CHAIN_ID: &str = "nochain";
const MDNS_PORT: u16 = 5353;
/// Seconds between looks at the interfaces, which are all that wakes the responder on a quiet LAN.
const INTERFACE_CHECK: u32 = 30;
const TRANSPORTS: [Transport; 3] = [Transport::Quic, Transport::Tcp, Transport::Ws];

/// Why mDNS cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot look for peers by mDNS: {0}")]
pub struct MdnsError(#[from] mdns_sd::Error);

/// Announces this node and hears of others, until it is dropped.
pub struct Mdns {
    daemon: ServiceDaemon,
    events: Receiver<ServiceEvent>,
    full_name: String,
    node: NodeId,
    genesis: Hash,
}

impl Mdns {
    /// Announces `listeners`. Gives `None`, and sends nothing, if they are all on loopback.
    pub fn start(
        node: NodeId,
        has_chain: bool,
        genesis: Hash,
        listeners: &[PeerAddr],
    ) -> Result<Option<Self>, MdnsError> {
        let on_lan = listeners.iter().filter(|addr| addr.ip().is_some_and(|ip| !ip.is_loopback()));
        let on_lan: Vec<_> = on_lan.cloned().collect();
        (!on_lan.is_empty()).then(|| Self::start_on(MDNS_PORT, node, has_chain, genesis, &on_lan)).transpose()
    }

    fn start_on(
        port: u16,
        node: NodeId,
        has_chain: bool,
        genesis: Hash,
        listeners: &[PeerAddr],
    ) -> Result<Self, MdnsError> {
        let daemon = ServiceDaemon::new_with_port(port)?;
        let start = || {
            daemon.set_ip_check_interval(INTERFACE_CHECK)?;
            daemon.disable_interface(IfKind::All)?;
            for ip in listeners.iter().filter_map(PeerAddr::ip) {
                daemon.enable_interface(match ip {
                    IpAddr::V4(ip) if ip.is_unspecified() => IfKind::IPv4,
                    IpAddr::V6(ip) if ip.is_unspecified() => IfKind::IPv6,
                    ip => IfKind::Addr(ip),
                })?;
            }
            let id_key = if has_chain { ID } else { NO_CHAIN_ID };
            let mut text = vec![(id_key.to_owned(), hex::encode(node)), ("genesis".to_owned(), hex::encode(genesis))];
            text.extend(TRANSPORTS.iter().filter_map(|&transport| {
                let listener = listeners.iter().find(|addr| addr.transport == transport)?;
                Some((transport.to_string(), listener.port.to_string()))
            }));
            let (name, port) = (hex::encode(&node.0[..16]), listeners.first().map_or(0, |addr| addr.port));
            let service = ServiceInfo::new(SERVICE, &name, &format!("{name}.local."), (), port, &text[..])?;
            let full_name = service.get_fullname().to_owned();
            daemon.register(service.enable_addr_auto())?;
            Ok(Self { events: daemon.browse(SERVICE)?, daemon: daemon.clone(), full_name, node, genesis })
        };
        start().inspect_err(|_| drop(daemon.shutdown()))
    }

    /// The next node of our network that announces itself; `None` if the responder has stopped.
    pub async fn next_peer(&self) -> Option<(NodeId, Vec<PeerAddr>)> {
        loop {
            if let ServiceEvent::ServiceResolved(service) = self.events.recv_async().await.ok()?
                && let Some(peer) = self.read(&service)
            {
                return Some(peer);
            }
        }
    }

    fn read(&self, service: &ResolvedService) -> Option<(NodeId, Vec<PeerAddr>)> {
        let value = |key: &str| service.get_property_val_str(key);
        let node = value(ID).or(value(NO_CHAIN_ID))?.parse().ok().filter(|&node| node != self.node)?;
        value("genesis")?.parse().ok().filter(|genesis: &Hash| *genesis == self.genesis)?;
        let mut ips: Vec<_> = service.get_addresses().iter().map(|ip| ip.to_ip_addr()).collect();
        ips.retain(|&ip| Scope::of(ip) != Scope::Special);
        ips.sort_by_key(|ip| (ip.is_loopback(), *ip));
        let ports = TRANSPORTS.map(|transport| Some((transport, value(&transport.to_string())?.parse().ok()?)));
        let at =
            |ip| ports.into_iter().flatten().map(move |(kind, port)| PeerAddr::new(SocketAddr::new(ip, port), kind));
        Some((node, ips.into_iter().flat_map(at).take(animesh_wire::discovery::MAX_RECORD_ADDRS).collect()))
    }
}

impl Drop for Mdns {
    fn drop(&mut self) {
        let _ = self.daemon.unregister(&self.full_name);
        let _ = self.daemon.shutdown();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{Ipv4Addr, UdpSocket};
    use std::time::Duration;

    use super::*;

    fn listeners(port: u16) -> Vec<PeerAddr> {
        let socket = SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port);
        vec![PeerAddr::new(socket, Transport::Quic), PeerAddr::new(socket, Transport::Tcp)]
    }

    /// A free port, if a multicast datagram on the loopback interface comes back to it.
    fn port_with_loopback_multicast() -> std::io::Result<u16> {
        let group = Ipv4Addr::new(224, 0, 0, 251);
        let receiver = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        receiver.join_multicast_v4(&group, &Ipv4Addr::LOCALHOST)?;
        receiver.set_read_timeout(Some(Duration::from_secs(1)))?;
        let (sender, port) = (UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?, receiver.local_addr()?.port());
        socket2::SockRef::from(&sender).set_multicast_if_v4(&Ipv4Addr::LOCALHOST)?;
        sender.send_to(b"?", (group, port))?;
        receiver.recv(&mut [0]).map(|_| port)
    }

    #[test]
    fn a_node_that_listens_only_on_loopback_announces_nothing() {
        assert!(Mdns::start(NodeId([1; 32]), true, Hash::ZERO, &listeners(1)).unwrap().is_none());
    }

    #[tokio::test]
    async fn nodes_of_one_network_find_each_other() {
        let Ok(port) = port_with_loopback_multicast() else {
            return writeln!(std::io::stderr(), "SKIPPED mDNS: this machine has no multicast on loopback").unwrap();
        };
        // Node 2 has no chain.
        let start = |n, genesis| Mdns::start_on(port, NodeId([n; 32]), n != 2, genesis, &listeners(n.into())).unwrap();
        let (_other_network, a, b) = (start(3, Hash([9; 32])), start(1, Hash::ZERO), start(2, Hash::ZERO));
        for (node, other) in [(&a, 2), (&b, 1)] {
            let found = tokio::time::timeout(Duration::from_secs(20), node.next_peer()).await.unwrap();
            assert_eq!(found, Some((NodeId([other; 32]), listeners(other.into()))));
        }
    }
}
