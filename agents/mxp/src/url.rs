//! `mxp://HOST[:PORT][/AGENT]`.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

const SCHEME: &str = "mxp://";
const DEFAULT_PORT: u16 = 9000;

/// A port, and perhaps an agent to be reached through it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// A name or an IP address, without brackets.
    pub host: String,
    /// The UDP port.
    pub port: u16,
    /// An agent's id, or its name.
    pub agent: Option<String>,
}

/// Text that is not a [`Url`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not of the form mxp://HOST:PORT/AGENT, where the port and the agent may be left out")]
pub struct UrlError(String);

impl Url {
    fn parse(text: &str) -> Option<Self> {
        let rest = text.split_at_checked(SCHEME.len()).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME))?.1;
        let rest = rest.trim_end_matches(|c: char| c == '/' || c.is_whitespace());
        let (authority, agent) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)?),
            None => (authority, DEFAULT_PORT),
        };
        let is_name = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let host = match host.strip_prefix('[') {
            Some(inner) => inner.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_string(),
            None => is_name.then(|| host.to_ascii_lowercase())?,
        };
        (!agent.contains('/')).then(|| Self { host, port, agent: (!agent.is_empty()).then(|| agent.to_owned()) })
    }
}

impl FromStr for Url {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        Self::parse(text.trim()).ok_or_else(|| UrlError(text.chars().take(200).collect()))
    }
}

impl From<SocketAddr> for Url {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port(), agent: None }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, agent } = self;
        if host.contains(':') {
            write!(f, "{SCHEME}[{host}]:{port}")?
        } else {
            write!(f, "{SCHEME}{host}:{port}")?
        }
        agent.iter().try_for_each(|agent| write!(f, "/{agent}"))
    }
}

#[test]
fn urls_are_read_as_people_write_them() {
    let read = |text: &str| text.parse::<Url>().map(|url| url.to_string());
    assert_eq!(read(" MXP://Mesh.Example.com/agent-123/\n").unwrap(), "mxp://mesh.example.com:9000/agent-123");
    assert_eq!(read("mxp://a/my agent /").unwrap(), "mxp://a:9000/my agent");
    assert_eq!(read("mxp://[::1]").unwrap(), "mxp://[::1]:9000");
    assert_eq!(read("mxp://10.0.1.5:7/").unwrap(), "mxp://10.0.1.5:7");
    for wrong in ["", "mxp://", "http://a", "mxp://a:0", "mxp://a:70000", "mxp://::1", "mxp://a/b/c", "mxp:/é"] {
        assert!(read(wrong).is_err(), "{wrong}");
    }
}
