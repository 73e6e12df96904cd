//! What counts as one address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// What a limit on one address counts against: an IPv4 address, or the /64 of an IPv6 one, since a household has all of
/// that. `None` for loopback, which all the programs of a machine share.
pub fn address_block(ip: IpAddr) -> Option<IpAddr> {
    match ip.to_canonical() {
        ip if ip.is_loopback() => None,
        IpAddr::V6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()),
        ip => Some(ip),
    }
}

/// Where a program on this machine reaches a socket that is bound to `address`, which may be the unspecified one.
pub fn local_address(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_subnet_and_a_mapped_address_count_as_one_and_loopback_as_none() {
        let block = |text: &str| super::address_block(text.parse().unwrap());
        assert_eq!(block("2001:db8::1"), block("2001:db8::ffff:2"));
        assert_ne!(block("2001:db8::1"), block("2001:db8:0:1::1"));
        assert_eq!(block("::ffff:192.0.2.1"), block("192.0.2.1"));
        assert_eq!([block("127.0.0.9"), block("::1"), block("::ffff:127.0.0.1")], [None; 3]);
    }
}
