//! Which addresses of its port a station puts in its records.
//!
//! Behind NAT, the address at which a connection arrives is of no use from outside. The external hosts are named with
//! the same port, which is how ports are usually forwarded.

use std::net::{IpAddr, SocketAddr};

use super::dial::Scope;
use crate::limits::MAX_PLACES;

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
        // Readers try the first `MAX_PLACES`, and relays follow these.
        if addrs.len() < MAX_PLACES - 1 && !addrs.contains(&addr) {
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
