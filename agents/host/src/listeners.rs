//! The ports on which programs that know nothing of the overlay reach a node.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};

use animesh_guard::Listener;
use animesh_wire::AgentPort;
use tokio::net::TcpListener;

use crate::error::HostError;

/// The sockets of the ports that are open, bound but not yet answering.
#[derive(Default)]
pub(crate) struct Listeners {
    pub tcp: BTreeMap<AgentPort, TcpListener>,
    pub udp: BTreeMap<AgentPort, UdpSocket>,
    pub addrs: BTreeMap<AgentPort, SocketAddr>,
}

impl Listeners {
    pub fn bind(ports: &BTreeMap<AgentPort, SocketAddr>) -> Result<Self, HostError> {
        let mut listeners = Self::default();
        for (&port, &address) in ports {
            let failed = |source| HostError::PortListen { port, address, source };
            let bound = listeners.bind_one(port, address).map_err(failed)?;
            listeners.addrs.insert(port, bound);
        }
        Ok(listeners)
    }

    fn bind_one(&mut self, port: AgentPort, address: SocketAddr) -> std::io::Result<SocketAddr> {
        if port == AgentPort::Mxp {
            return self.udp.entry(port).or_insert(UdpSocket::bind(address)?).local_addr();
        }
        self.tcp.entry(port).or_insert(Listener::bind(address)?).local_addr()
    }
}
