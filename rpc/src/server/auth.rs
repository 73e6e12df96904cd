//! Who may call: the token, and the checks that keep a web page from using a visitor's browser against the node.

use std::net::IpAddr;

use animesh_guard::{AllowedHosts, Foreign};
use animesh_wire::Hash;
use hyper::header::{AUTHORIZATION, HOST, HeaderMap, HeaderValue, ORIGIN};

use crate::api::Access;

pub(super) struct Authenticator {
    /// Hashes are compared, so that the time taken says nothing of the token.
    token: Hash,
    hosts: AllowedHosts,
}

impl Authenticator {
    pub(super) fn new(token: &str, bound_to: IpAddr, host_names: Vec<String>) -> Self {
        Self { token: Hash::of(token.as_bytes()), hosts: AllowedHosts::new(bound_to, host_names) }
    }

    /// What a request with these headers may do, or why it is refused outright.
    pub(super) fn authenticate(&self, headers: &HeaderMap) -> Result<Access, &'static str> {
        let header = |name| headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or_default());
        self.hosts.check(header(HOST), header(ORIGIN)).map_err(|foreign| match foreign {
            Foreign::Host => {
                "foreign Host header: use the node's address, or allow the name with its `rpc-host` setting"
            }
            Foreign::Origin => "foreign Origin header: other sites may not call this node",
        })?;
        Ok(match self.has_token(headers) {
            true => Access::Token,
            false if self.hosts.on_loopback => Access::Open,
            false => Access::None,
        })
    }

    fn has_token(&self, headers: &HeaderMap) -> bool {
        let given = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        given.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case("bearer") && Hash::of(token.trim().as_bytes()) == self.token
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(bound_to: &str, headers: &[(&'static str, &'static str)]) -> Option<Access> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        Authenticator::new("s3cret", bound_to.parse().unwrap(), vec!["node.example".into()]).authenticate(&headers).ok()
    }

    #[test]
    fn the_token_decides_access() {
        assert_eq!(access("127.0.0.1", &[]), Some(Access::Open));
        assert_eq!(access("127.0.0.1", &[("authorization", "Bearer wrong")]), Some(Access::Open));
        assert_eq!(access("127.0.0.1", &[("authorization", "bearer s3cret")]), Some(Access::Token));
        assert_eq!(access("0.0.0.0", &[]), Some(Access::None));
        assert_eq!(access("0.0.0.0", &[("authorization", "Basic s3cret")]), Some(Access::None));
        assert_eq!(access("0.0.0.0", &[("authorization", "Bearer s3cret")]), Some(Access::Token));
    }

    #[test]
    fn foreign_hosts_are_refused() {
        for host in ["localhost:8545", "LOCALHOST", "127.0.0.1:1", "[::1]:8545", "node.example:443"] {
            assert!(access("127.0.0.1", &[("host", host)]).is_some(), "{host}");
        }
        for host in ["evil.example", "localhost.evil.example", "127.0.0.1.evil.example:8545", "192.0.2.1", ""] {
            assert!(access("127.0.0.1", &[("host", host)]).is_none(), "{host}");
        }
        assert!(access("0.0.0.0", &[("host", "192.0.2.1:8545")]).is_some());
        assert!(access("0.0.0.0", &[("host", "evil.example")]).is_none());
    }

    #[test]
    fn only_our_own_origin_is_accepted() {
        let from = |origin| access("127.0.0.1", &[("host", "localhost:8545"), ("origin", origin)]).is_some();
        assert!(from("http://localhost:8545"));
        assert!(!from("http://localhost:3000") && !from("https://evil.example") && !from("null"));
        assert!(access("127.0.0.1", &[("origin", "null")]).is_none());
    }
}
