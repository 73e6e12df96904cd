//! The ports on which programs that know nothing of the overlay reach a node.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};

use animesh_guard::Listener;
use animesh_wire::AgentPort;
use tokio::net::TcpListener;

use crate::error::HostError;

/// The sockets of the services that are on, bound but not yet answering.
#[derive(Default)]
pub struct Listeners {
    tcp: BTreeMap<AgentPort, TcpListener>,
    udp: BTreeMap<AgentPort, UdpSocket>,
    pub addrs: BTreeMap<AgentPort, SocketAddr>,
}

impl Listeners {
    pub fn bind(services: &BTreeMap<AgentPort, SocketAddr>) -> Result<Self, HostError> {
        let mut listeners = Self::default();
        for (&service, &address) in services {
            let bound = listeners.bind_one(service, address);
            listeners
                .addrs
                .insert(service, bound.map_err(|source| HostError::ServiceListen { service, address, source })?);
        }
        Ok(listeners)
    }

    fn bind_one(&mut self, service: AgentPort, address: SocketAddr) -> std::io::Result<SocketAddr> {
        if service == AgentPort::Mxp {
            return self.udp.entry(service).or_insert(UdpSocket::bind(address)?).local_addr();
        }
        self.tcp.entry(service).or_insert(Listener::bind(address)?).local_addr()
    }

    /// A service's TCP listener, if it is on.
    pub(super) fn take_tcp(&mut self, service: AgentPort) -> Option<TcpListener> {
        self.tcp.remove(&service)
    }

    /// A service's UDP socket, if it is on.
    pub(super) fn take_udp(&mut self, service: AgentPort) -> Option<UdpSocket> {
        self.udp.remove(&service)
    }
}
