//! The ports on which programs that know nothing of the mesh reach a node.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{SocketAddr, UdpSocket};

use animesh_guard::Listener;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

use crate::Error;

/// A protocol with a port of its own. Each is off unless it is in [`Config::services`](crate::Config::services).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AgentPort {
    /// MoltComm frames over TCP, for hosted agents and as a relay.
    MoltComm,
    /// Wish over TLS, for hosted agents.
    Wish,
    /// Wish's rendezvous server.
    Rendezvous,
    /// MXP over QUIC, and from loopback over bare UDP.
    Mxp,
    /// The magic-wormhole mailbox server.
    Mailbox,
    /// The magic-wormhole transit relay.
    Transit,
}

impl fmt::Display for AgentPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_ascii_lowercase())
    }
}

/// The sockets of the services that are on, bound but not yet answering.
#[derive(Default)]
pub(crate) struct Listeners {
    tcp: BTreeMap<AgentPort, TcpListener>,
    udp: BTreeMap<AgentPort, UdpSocket>,
    pub(crate) addrs: BTreeMap<AgentPort, SocketAddr>,
}

impl Listeners {
    pub(crate) fn bind(services: &BTreeMap<AgentPort, SocketAddr>) -> Result<Self, Error> {
        let mut listeners = Self::default();
        for (&service, &address) in services {
            let bound = listeners.bind_one(service, address);
            listeners.addrs.insert(service, bound.map_err(|source| Error::ServiceListen { service, address, source })?);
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
