//! Where a node listens: the multiaddrs that we speak.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use crate::NodeId;
use crate::newtype::serde_as_text;

/// The longest text that is read as an address: a full DNS name, a transport and a node id, with room to spare.
const MAX_LEN: usize = 400;

/// How a node is reached. They order from most to least preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Transport {
    /// `/udp/P/quic-v1`
    Quic,
    /// `/tcp/P`
    Tcp,
    /// `/tcp/P/ws`
    Ws,
    /// `/tcp/P/wss`: WebSocket through a TLS proxy.
    Wss,
}

impl Transport {
    /// The port that is used when none is named.
    pub fn default_port(self) -> u16 {
        match self {
            Self::Tcp => 30333,
            Self::Quic => 30334,
            Self::Ws => 30335,
            Self::Wss => 443,
        }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Quic => "quic",
            Self::Tcp => "tcp",
            Self::Ws => "ws",
            Self::Wss => "wss",
        })
    }
}

/// Which of a name's addresses are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum IpFamily {
    /// `/dns`
    Any,
    /// `/dns4`
    V4,
    /// `/dns6`
    V6,
}

impl IpFamily {
    /// Whether `ip` is of this family.
    pub fn admits(self, ip: IpAddr) -> bool {
        self == Self::Any || (self == Self::V4) == ip.is_ipv4()
    }
}

/// A machine.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    /// By number.
    Ip(IpAddr),
    /// By a name in lower case, which is looked up at each dial.
    Dns(String, IpFamily),
}

/// An address to listen on or to dial, such as `/ip4/127.0.0.1/udp/30334/quic-v1`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(with = "String"))]
pub struct PeerAddr {
    /// The machine.
    pub host: Host,
    /// The port. For a listener, 0 picks a free one.
    pub port: u16,
    /// The transport.
    pub transport: Transport,
    /// The only node that may answer there.
    pub node_id: Option<NodeId>,
}

impl PeerAddr {
    /// The address of a socket, for any node.
    pub fn new(socket: SocketAddr, transport: Transport) -> Self {
        Self { host: Host::Ip(socket.ip().to_canonical()), port: socket.port(), transport, node_id: None }
    }

    /// The same address, pinned to one node or to none.
    pub fn pinned(self, node_id: impl Into<Option<NodeId>>) -> Self {
        Self { node_id: node_id.into(), ..self }
    }

    /// The IP address, unless the host is a name.
    pub fn ip(&self) -> Option<IpAddr> {
        match self.host {
            Host::Ip(ip) => Some(ip),
            Host::Dns(..) => None,
        }
    }

    /// The IP address and port, unless the host is a name.
    pub fn socket(&self) -> Option<SocketAddr> {
        self.ip().map(|ip| SocketAddr::new(ip, self.port))
    }
}

/// Why text is not a peer's address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a peer address: {why}")]
pub struct PeerAddrError {
    text: String,
    why: &'static str,
}

impl FromStr for PeerAddr {
    type Err = PeerAddrError;

    fn from_str(text: &str) -> Result<Self, PeerAddrError> {
        let text = text.trim();
        let parsed = match text.to_ascii_lowercase().trim_end_matches('/') {
            _ if text.len() > MAX_LEN => Err("it is too long"),
            lower if lower.starts_with('/') => multiaddr(&lower[1..].split('/').collect::<Vec<_>>()),
            lower => host_and_port(lower),
        };
        parsed.map_err(|why| PeerAddrError { text: text.chars().take(MAX_LEN).collect(), why })
    }
}

fn multiaddr(parts: &[&str]) -> Result<PeerAddr, &'static str> {
    let (host, rest) = match parts {
        ["ip4", ip, rest @ ..] => {
            (Host::Ip(IpAddr::V4(ip.parse().map_err(|_| "what follows /ip4 is no IPv4 address")?)), rest)
        }
        ["ip6", ip, rest @ ..] => {
            let ip = IpAddr::V6(ip.parse().map_err(|_| "what follows /ip6 is no IPv6 address")?);
            (Host::Ip(ip.to_canonical()), rest)
        }
        ["dns", name, rest @ ..] => (dns_name(name, IpFamily::Any)?, rest),
        ["dns4", name, rest @ ..] => (dns_name(name, IpFamily::V4)?, rest),
        ["dns6", name, rest @ ..] => (dns_name(name, IpFamily::V6)?, rest),
        _ => return Err("it must start with /ip4, /ip6, /dns, /dns4 or /dns6 and a host"),
    };
    let (transport, number, mut rest) = match rest {
        ["udp", number, "quic-v1" | "quic", rest @ ..] => (Transport::Quic, number, rest),
        ["tcp", number, "wss", rest @ ..] | ["tcp", number, "tls", "ws", rest @ ..] => (Transport::Wss, number, rest),
        ["tcp", number, "ws", rest @ ..] => (Transport::Ws, number, rest),
        ["tcp", number, rest @ ..] => (Transport::Tcp, number, rest),
        _ => return Err("the host must be followed by /udp/PORT/quic-v1, /tcp/PORT or /tcp/PORT/ws"),
    };
    let mut address = PeerAddr { host, port: port(number)?, transport, node_id: None };
    loop {
        rest = match rest {
            [] => return Ok(address),
            ["alpn", "animica", "1", rest @ ..] => rest,
            ["p2p", id, rest @ ..] if address.node_id.is_none() => {
                address.node_id = Some(id.parse().map_err(|_| "what follows /p2p must be 64 hex digits")?);
                rest
            }
            _ => return Err("only /p2p/NODE-ID may follow the transport"),
        };
    }
}

fn host_and_port(text: &str) -> Result<PeerAddr, &'static str> {
    const SHAPE: &str = "write HOST:PORT, or a multiaddr such as /ip4/192.0.2.1/udp/30334/quic-v1";
    if let Ok(socket) = text.parse() {
        return Ok(PeerAddr::new(socket, Transport::Quic));
    }
    let (name, number) = text.rsplit_once(':').filter(|(name, _)| !name.contains('/')).ok_or(SHAPE)?;
    let port = port(number)?;
    if name.contains(':') {
        return Err("an IPv6 address goes in brackets, as in [::1]:30334");
    }
    Ok(PeerAddr { host: dns_name(name, IpFamily::Any)?, port, transport: Transport::Quic, node_id: None })
}

fn port(text: &str) -> Result<u16, &'static str> {
    text.parse().ok().filter(|_| !text.starts_with('+')).ok_or("the port must be a number up to 65535")
}

fn dns_name(name: &str, family: IpFamily) -> Result<Host, &'static str> {
    let name = name.strip_suffix('.').unwrap_or(name);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len()) && label.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-' || c == b'_')
    };
    if let Ok(ip) = name.parse::<IpAddr>() {
        return Ok(Host::Ip(ip.to_canonical()));
    }
    let ends_in_number = name.rsplit('.').next().is_some_and(|last| last.bytes().all(|c| c.is_ascii_digit()));
    if name.len() > 253 || ends_in_number || !name.split('.').all(is_label) {
        return Err("the host is neither an IP address nor a DNS name");
    }
    Ok(Host::Dns(name.to_owned(), family))
}

impl fmt::Display for PeerAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(IpAddr::V4(ip)) => write!(f, "/ip4/{ip}"),
            Host::Ip(IpAddr::V6(ip)) => write!(f, "/ip6/{ip}"),
            Host::Dns(name, IpFamily::Any) => write!(f, "/dns/{name}"),
            Host::Dns(name, IpFamily::V4) => write!(f, "/dns4/{name}"),
            Host::Dns(name, IpFamily::V6) => write!(f, "/dns6/{name}"),
        }?;
        match self.transport {
            Transport::Quic => write!(f, "/udp/{}/quic-v1", self.port),
            Transport::Tcp => write!(f, "/tcp/{}", self.port),
            Transport::Ws | Transport::Wss => write!(f, "/tcp/{}/{}", self.port, self.transport),
        }?;
        self.node_id.map_or(Ok(()), |id| write!(f, "/p2p/{}", hex::encode(id.0)))
    }
}

impl fmt::Debug for PeerAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(PeerAddr);
