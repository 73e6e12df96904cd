//! Where an address lies: whether a peer may have us dial it, and which addresses are likely to have the same owner.
//!
//! An IPv4 address is judged as itself however it is wrapped: mapped, NAT64, 6to4 or Teredo.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use animesh_wire::PeerAddr;

/// Who can be reached at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// A host on the internet.
    Public,
    /// A host inside some site, or in a range that the internet does not route.
    Private,
    /// This machine.
    Loopback,
    /// Nothing that a node listens on: link-local (where clouds keep their metadata), multicast, unspecified, reserved.
    Special,
}

impl Scope {
    /// The scope of `ip`.
    pub fn of(ip: IpAddr) -> Self {
        match ip.to_canonical() {
            IpAddr::V4(ip) => match ip.octets() {
                [127, ..] => Self::Loopback,
                [0 | 224.., ..] | [169, 254, ..] | [192, 0, 0, _] => Self::Special,
                [10, ..] | [172, 16..32, ..] | [192, 168, ..] | [100, 64..128, ..] | [198, 18 | 19, ..] => {
                    Self::Private
                }
                [192, 0, 2, _] | [198, 51, 100, _] | [203, 0, 113, _] => Self::Private,
                _ => Self::Public,
            },
            IpAddr::V6(ip) => match (wrapped_ipv4(ip), ip.segments()) {
                (Some(inner), _) if Self::of(inner.into()) == Self::Public => Self::Public,
                (Some(_), _) => Self::Special,
                _ if ip.is_loopback() => Self::Loopback,
                (_, [0xfc00..0xfe00, ..] | [0x2001, 0xdb8, ..]) => Self::Private,
                (_, [0x2000..0x4000, ..]) => Self::Public,
                _ => Self::Special,
            },
        }
    }
}

/// The IPv4 address that packets to a NAT64, 6to4 or Teredo address end up at.
fn wrapped_ipv4(ip: Ipv6Addr) -> Option<Ipv4Addr> {
    let join = |high: u16, low: u16| Some(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match ip.segments() {
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => join(high, low),
        [0x2001, 0, .., high, low] => join(!high, !low),
        _ => None,
    }
}

/// How far a dial may go. It must also be applied to whatever a DNS name resolves to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// To the internet only: an address from a peer, on a public network.
    Public,
    /// To private and loopback hosts too: an address from a peer, on a network that allows them.
    Private,
    /// Anywhere: an address from the operator.
    Anywhere,
}

impl Reach {
    /// How far an address from a peer may lead on a network.
    pub fn of_peers(allow_private: bool) -> Self {
        if allow_private { Self::Private } else { Self::Public }
    }

    /// Whether `ip` may be dialled.
    pub fn admits(self, ip: IpAddr) -> bool {
        match Scope::of(ip) {
            Scope::Public => true,
            Scope::Private | Scope::Loopback => self != Self::Public,
            Scope::Special => self == Self::Anywhere,
        }
    }

    /// Whether `addr` may be dialled, as far as can be told without looking up its name.
    pub(crate) fn covers(self, addr: &PeerAddr) -> bool {
        addr.port != 0 && addr.ip().is_none_or(|ip| self.admits(ip))
    }
}

/// Addresses that one party can cheaply hold all of, like Bitcoin Core's netgroups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum NetGroup {
    /// A /16.
    V4([u8; 2]),
    /// A /32.
    V6([u16; 2]),
    /// One socket that is not on the internet. A whole devnet shares one prefix, so that prefix says nothing.
    Local(SocketAddr),
    /// Every DNS name that has not been dialled yet.
    #[serde(rename = "unplaced")]
    Unknown,
}

impl NetGroup {
    pub fn of(addr: &PeerAddr) -> Self {
        addr.socket().map_or(Self::Unknown, Self::of_socket)
    }

    pub fn of_socket(socket: SocketAddr) -> Self {
        let v4 = |ip: Ipv4Addr| Self::V4([ip.octets()[0], ip.octets()[1]]);
        match socket.ip().to_canonical() {
            ip if Scope::of(ip) != Scope::Public => Self::Local(SocketAddr::new(ip, socket.port())),
            IpAddr::V4(ip) => v4(ip),
            IpAddr::V6(ip) => wrapped_ipv4(ip).map_or(Self::V6([ip.segments()[0], ip.segments()[1]]), v4),
        }
    }
}

/// What an outbound connection must differ from the others in, against eclipse attacks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Location {
    pub group: NetGroup,
    pub asn: Option<u32>,
}

impl Location {
    /// Outbound slots in one autonomous system.
    const PER_ASN: usize = 2;

    pub fn is_diverse(self, taken: &[Self]) -> bool {
        taken.iter().all(|other| other.group != self.group)
            && (self.asn.is_none() || taken.iter().filter(|other| other.asn == self.asn).count() < Self::PER_ASN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_judged_as_itself_however_it_is_wrapped() {
        for (scope, ips) in [
            (Scope::Loopback, "127.0.0.1 127.9.9.9 ::1 ::ffff:127.0.0.1"),
            (Scope::Private, "10.0.0.1 172.16.0.1 172.31.9.9 192.168.1.1 100.64.0.1 fd00::1 ::ffff:10.0.0.1"),
            (Scope::Special, "0.0.0.0 0.1.2.3 169.254.7.7 224.0.0.251 255.255.255.255 :: fe80::1 fec0::1 ff02::1"),
            (Scope::Special, "::ffff:169.254.7.7 ::127.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:7f00:1::"),
            (Scope::Special, "2001:0:1:2:3:4:80ff:fffe ::ffff:0:10.0.0.1"),
            (Scope::Public, "11.0.0.1 172.32.0.1 100.128.0.1 2a00::1 ::ffff:11.0.0.1 64:ff9b::11.0.0.1"),
        ] {
            for ip in ips.split(' ') {
                assert_eq!(Scope::of(ip.parse().unwrap()), scope, "{ip}");
            }
        }
    }

    #[test]
    fn a_prefix_is_one_group_but_each_local_socket_is_its_own() {
        let group = |addr: &str| NetGroup::of(&addr.parse().unwrap());
        for same in ["11.22.200.9:2", "[::ffff:11.22.0.1]:1", "[2002:b16:1::]:1", "[64:ff9b::11.22.3.3]:1"] {
            assert_eq!(group(same), group("11.22.0.1:1"), "{same}");
        }
        assert_eq!(group("[2a00:1:ffff::1]:1"), group("[2a00:1::2]:1"));
        assert_ne!(group("[2a00:2::1]:1"), group("[2a00:1::1]:1"));
        assert_ne!(group("11.23.0.1:1"), group("11.22.0.1:1"));
        assert_ne!(group("127.0.0.1:1"), group("127.0.0.1:2"));
    }
}
