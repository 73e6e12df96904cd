//! `wish://ID@HOST:PORT/` and `wish://ID@rdv:HOST:PORT/`.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use crate::identity::is_id;

const DEFAULT_PORT: u16 = 7779;

/// Where an agent is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// Its id, or only its name.
    pub agent: String,
    /// `HOST:PORT`.
    pub address: String,
    /// Whether that is a rendezvous server, and not the agent's own port.
    pub is_rendezvous: bool,
}

/// Text that is not a [`Url`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}; a Wish URL is wish://ID@HOST[:PORT]/ or wish://ID@rdv:HOST[:PORT]/")]
pub struct UrlError(&'static str);

impl Url {
    /// `HOST:PORT` from text whose port may be left out.
    pub fn address(text: &str) -> Result<String, UrlError> {
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
            None => (text, Some(DEFAULT_PORT)),
        };
        let is_host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
            None => !host.is_empty() && host.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c)),
        };
        let port = port.ok_or(UrlError("the port is not a number from 1 to 65535"))?;
        if is_host { Ok(format!("{host}:{port}")) } else { Err(UrlError("the host is neither a name nor an address")) }
    }
}

impl FromStr for Url {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        let rest = text.trim().split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("wish"));
        let (_, rest) = rest.ok_or(UrlError("the scheme is not wish"))?;
        let parts = rest.strip_suffix('/').unwrap_or(rest).split_once('@').filter(|(agent, _)| is_id(agent));
        let (agent, place) = parts.ok_or(UrlError("there is no agent's id before an @"))?;
        // `rdv:7779` is a host of that name.
        let server = place.strip_prefix("rdv:").filter(|rest| rest.parse::<u16>().is_err());
        Ok(Self {
            agent: agent.into(),
            address: Self::address(server.unwrap_or(place))?,
            is_rendezvous: server.is_some(),
        })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "wish://{}@{}{}/", self.agent, if self.is_rendezvous { "rdv:" } else { "" }, self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read() {
        let normal = |text: &str| text.parse::<Url>().map(|url| url.to_string()).ok();
        for whole in ["wish://churi@192.168.1.100:7779/", "wish://a-0a1b2c3d@rdv:[::1]:80/", "wish://a@rdv:1/"] {
            assert_eq!(normal(whole).unwrap(), whole);
        }
        assert_eq!(normal("WISH://nono@agent.example.com").unwrap(), "wish://nono@agent.example.com:7779/");
        assert_eq!(normal("wish://alice@rdv:example.com/").unwrap(), "wish://alice@rdv:example.com:7779/");
        assert_eq!(normal("wish://a@[::1]/").unwrap(), "wish://a@[::1]:7779/");
        for bad in
            ["http://a@b/", "wish://b/", "wish://@b/", "wish://a@/", "wish://a@b:0/", "wish://a@b/c", "wish://a@::1"]
        {
            assert_eq!(normal(bad), None, "{bad}");
        }
    }
}
