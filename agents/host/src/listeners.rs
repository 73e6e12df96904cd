//! The ports on which programs that know nothing of the overlay reach a node.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};

use animesh_guard::Listener;
use animesh_wire::AgentPort;
use tokio::net::TcpListener;

use crate::error::HostError;

/// The sockets of the services that are on, bound but not yet answering.
#[derive(Default)]
pub(crate) struct Listeners {
    pub tcp: BTreeMap<AgentPort, TcpListener>,
    pub udp: BTreeMap<AgentPort, UdpSocket>,
    pub addrs: BTreeMap<AgentPort, SocketAddr>,
}

impl Listeners {
    pub fn bind(services: &BTreeMap<AgentPort, SocketAddr>) -> Result<Self, HostError> {
        let mut listeners = Self::default();
        for (&service, &address) in services {
            let failed = |source| HostError::ServiceListen { service, address, source };
            let bound = listeners.bind_one(service, address).map_err(failed)?;
            listeners.addrs.insert(service, bound);
        }
        Ok(listeners)
    }

    fn bind_one(&mut self, service: AgentPort, address: SocketAddr) -> std::io::Result<SocketAddr> {
        if service == AgentPort::Mxp {
            return self.udp.entry(service).or_insert(UdpSocket::bind(address)?).local_addr();
        }
        self.tcp.entry(service).or_insert(Listener::bind(address)?).local_addr()
    }
}
