//! The checks that keep a web page from using a visitor's browser against a local HTTP port, as by DNS rebinding.

use std::net::IpAddr;

/// The values of `Host` that a port answers to.
pub struct AllowedHosts {
    /// Whether the port is bound to loopback.
    pub on_loopback: bool,
    names: Vec<String>,
}

/// The header for which a request is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Foreign {
    /// It names neither an address of ours nor an allowed name.
    Host,
    /// It is not the `Host`.
    Origin,
}

impl AllowedHosts {
    /// `localhost`, `names`, and the addresses at which a port that is bound to `bound_to` can be reached.
    pub fn new(bound_to: IpAddr, names: Vec<String>) -> Self {
        Self { on_loopback: bound_to.to_canonical().is_loopback(), names }
    }

    /// Checks a request's headers.
    pub fn check(&self, host: Option<&str>, origin: Option<&str>) -> Result<(), Foreign> {
        let [host, origin] = [host, origin].map(|text| text.map(str::to_ascii_lowercase));
        if host.as_deref().is_some_and(|host| !self.contains(host)) {
            return Err(Foreign::Host);
        }
        let Some(origin) = origin else { return Ok(()) };
        let authority = origin.strip_prefix("http://").or_else(|| origin.strip_prefix("https://"));
        if authority.is_some() && authority == host.as_deref() { Ok(()) } else { Err(Foreign::Origin) }
    }

    /// A name can be made to point at us by whoever owns it; an address cannot.
    fn contains(&self, host: &str) -> bool {
        let name = match host.strip_prefix('[') {
            Some(bracketed) => bracketed.split(']').next(),
            None => host.split(':').next(),
        };
        let name = name.unwrap_or_default();
        name == "localhost"
            || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback() || !self.on_loopback)
            || self.names.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    }
}
