//! Whether a UDP socket of this machine is still open. Nothing reports its closing, so its address is bound to see.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use super::Transport;

/// Whether binding an address fails when a socket has the wildcard address with that port. On Windows it succeeds, and
/// on macOS and the BSDs it may if that socket is a dual-stack one.
const WILDCARDS_CONFLICT: bool = cfg!(any(target_os = "linux", target_os = "android"));

/// A UDP socket of this machine, by the address that its datagrams come from.
pub(crate) struct LocalSocket(pub(crate) SocketAddr);

impl Transport for LocalSocket {
    fn is_closed(&self) -> bool {
        let port = self.0.port();
        is_free(self.0.ip().to_canonical(), WILDCARDS_CONFLICT, |ip| UdpSocket::bind((ip, port)).map(drop))
    }
}

/// The wildcards are tried first, since a socket that is bound to `ip` would take datagrams that are meant for one.
fn is_free(ip: IpAddr, wildcards_conflict: bool, bind: impl Fn(IpAddr) -> io::Result<()>) -> bool {
    // Any other failure means that the machine lacks the address family.
    let is_taken = |wildcard| {
        bind(wildcard).is_err_and(|error| matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied))
    };
    let has_wildcard =
        || (ip.is_ipv4() && is_taken(Ipv4Addr::UNSPECIFIED.into())) || is_taken(Ipv6Addr::UNSPECIFIED.into());
    (wildcards_conflict || !has_wildcard()) && bind(ip).is_ok()
}

#[test]
fn a_socket_is_found_where_only_the_same_address_conflicts() {
    let ip = |text: &str| text.parse::<IpAddr>().unwrap();
    for (source, bound) in [("127.0.0.1", ["127.0.0.1", "0.0.0.0", "::"].as_slice()), ("::1", &["::1", "::"])] {
        for bound in bound.iter().map(|text| ip(text)) {
            let bind = |tried: IpAddr| {
                assert!(tried.is_unspecified() || !bound.is_unspecified(), "it would take the socket's datagrams");
                if tried == bound { Err(ErrorKind::AddrInUse.into()) } else { Ok(()) }
            };
            assert!(!is_free(ip(source), false, bind));
        }
    }
    let without_ipv6 = |tried: IpAddr| if tried.is_ipv6() { Err(ErrorKind::Unsupported.into()) } else { Ok(()) };
    assert!(is_free(ip("127.0.0.1"), false, without_ipv6));
}
