//! How near an address is, and which addresses of its port a server puts in its records.
//!
//! Behind NAT, the address at which a connection arrives is of no use from outside. The external hosts are named with
//! the same port, which is how ports are usually forwarded.

use std::net::{IpAddr, SocketAddr};

use crate::limits::MAX_ROUTES;

/// How near an address is. A remote peer's record must not make us connect to our own machine or LAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    Machine,
    Private,
    Public,
}

impl Scope {
    pub(super) fn of(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            ip if ip.is_loopback() || ip.is_unspecified() => Self::Machine,
            IpAddr::V4(ip) if ip.is_link_local() => Self::Machine,
            IpAddr::V6(ip) if ip.is_unicast_link_local() => Self::Machine,
            IpAddr::V4(ip) if ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]) => Self::Private,
            IpAddr::V6(ip) if ip.is_unique_local() => Self::Private,
            _ => Self::Public,
        }
    }
}

/// The addresses for a client at `remote` whose connection arrived at `local`, the best for it first.
pub(super) fn of_port(local: SocketAddr, remote: IpAddr, external_hosts: &[String]) -> Vec<String> {
    let (ip, port) = (local.ip().to_canonical(), local.port());
    let addr = |ip| format!("tcp://{}", SocketAddr::new(ip, port));
    let external = external_hosts.iter().filter_map(|host| match host.parse::<IpAddr>() {
        Ok(other) => {
            let is_outside = Scope::of(other) >= Scope::of(ip).max(Scope::Private);
            (is_outside && other.is_ipv4() == ip.is_ipv4()).then(|| addr(other))
        }
        Err(_) => Some(format!("tcp://{host}:{port}")),
    });
    let mut external = external.peekable();
    let is_of_use = Scope::of(remote) <= Scope::of(ip) || external.peek().is_none();
    let mut addrs = Vec::new();
    for addr in is_of_use.then(|| addr(ip)).into_iter().chain(external) {
        // Readers try the first `MAX_ROUTES`, and relays follow these.
        if addrs.len() < MAX_ROUTES - 1 && !addrs.contains(&addr) {
            addrs.push(addr);
        }
    }
    addrs
}

#[test]
fn the_external_address_is_named_and_the_inner_one_only_to_those_inside() {
    let addrs = |local: &str, remote: &str, hosts: &str| {
        let hosts = Vec::from_iter(hosts.split_whitespace().map(str::to_owned));
        of_port(local.parse().unwrap(), remote.parse().unwrap(), &hosts).join(" ")
    };
    let (inner, outer) = ("10.0.0.2:9001", "203.0.113.7 203.0.113.7 2001:db8::1 127.0.0.1");
    assert_eq!(addrs(inner, "198.51.100.1", outer), "tcp://203.0.113.7:9001");
    assert_eq!(addrs(inner, "10.0.0.3", outer), "tcp://10.0.0.2:9001 tcp://203.0.113.7:9001");
    assert_eq!(addrs(inner, "198.51.100.1", "a.example"), "tcp://a.example:9001");
    assert_eq!(addrs(inner, "198.51.100.1", ""), "tcp://10.0.0.2:9001");
    assert_eq!(addrs("[::ffff:203.0.113.7]:1", "198.51.100.1", outer), "tcp://203.0.113.7:1");
}

#[test]
fn addresses_are_ranked_by_how_near_they_are() {
    use Scope::*;
    let ips = ["::ffff:127.0.0.1", "0.0.0.0", "169.254.0.1", "10.0.0.1", "100.64.0.1", "fd00::1", "192.0.2.1"];
    let scopes = ips.map(|ip| Scope::of(ip.parse().unwrap()));
    assert_eq!(scopes, [Machine, Machine, Machine, Private, Private, Private, Public]);
}
