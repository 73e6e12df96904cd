//! Where an exposed server listens.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::IpAddr;

use hyper::Uri;
use hyper::http::uri::Authority;
use percent_encoding::percent_decode;
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::limits::{CONNECT_TIMEOUT, SOCKET_BUFFER};

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address(Authority);

impl Address {
    /// Reads `HOST:PORT`. A port alone is on loopback.
    pub fn parse(text: &str) -> Result<Self, String> {
        let bare = text.trim().to_ascii_lowercase();
        let bare = bare.trim_start_matches("tcp://").trim_end_matches('/');
        let port = bare.trim_start_matches(':').parse::<u16>();
        let address = Self::with_port(&port.map_or(bare.into(), |port| format!("127.0.0.1:{port}")));
        address.ok_or_else(|| format!("{text:?} is not a host with a port, such as 127.0.0.1:22"))
    }

    /// `None` unless it has a host and a port, and no user.
    pub(crate) fn with_port(authority: &str) -> Option<Self> {
        let authority: Authority = authority.to_ascii_lowercase().parse().ok()?;
        let is_plain = !authority.host().is_empty() && !authority.as_str().contains('@');
        (is_plain && authority.port_u16()? > 0).then_some(Self(authority))
    }

    /// The same, with the port of a URL's scheme if it has none.
    pub(crate) fn of_url(scheme: &str, authority: &str) -> Option<Self> {
        let port = if ["https", "wss"].contains(&&*scheme.to_ascii_lowercase()) { 443 } else { 80 };
        let has_port = authority.rsplit(']').next()?.contains(':');
        Self::with_port(&if has_port { authority.into() } else { format!("{authority}:{port}") })
    }

    fn host(&self) -> &str {
        self.0.host().trim_matches(['[', ']'])
    }

    pub(crate) fn port(&self) -> u16 {
        self.0.port_u16().expect("it was checked")
    }

    /// Whether it means another machine to each who reads it.
    pub(crate) fn is_local(&self) -> bool {
        let ip = self.host().parse().map(|ip: IpAddr| ip.to_canonical());
        self.host() == "localhost" || ip.is_ok_and(|ip| ip.is_loopback() || ip.is_unspecified())
    }

    /// Whether a server that listens here may call itself `other`.
    pub(crate) fn is_called(&self, other: &Self) -> bool {
        other.port() == self.port() && (other.is_local() || other.host() == self.host())
    }

    /// Connects. The error is for the caller, and so leaves the address out.
    pub async fn connect(&self) -> io::Result<TcpStream> {
        let socket = match timeout(CONNECT_TIMEOUT, TcpStream::connect((self.host(), self.port()))).await {
            Ok(Ok(socket)) => socket,
            Ok(Err(why)) => {
                return Err(io::Error::new(ErrorKind::ConnectionRefused, format!("the exposed server is down: {why}")));
            }
            Err(_) => {
                let why = format!("the exposed server is down: it took no connection within {CONNECT_TIMEOUT:?}");
                return Err(io::Error::new(ErrorKind::TimedOut, why));
            }
        };
        socket.set_nodelay(true)?;
        limit_buffers(&socket);
        Ok(socket)
    }
}

/// Keeps the kernel from holding megabytes for each stalled connection. Beyond loopback it may need them.
pub fn limit_buffers(socket: &TcpStream) {
    if socket.peer_addr().is_ok_and(|peer| peer.ip().to_canonical().is_loopback()) {
        let socket = SockRef::from(socket);
        _ = (socket.set_recv_buffer_size(SOCKET_BUFFER), socket.set_send_buffer_size(SOCKET_BUFFER));
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An HTTP server, and the path below which it is exposed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpUrl {
    /// Where it listens.
    pub address: Address,
    path: String,
}

impl HttpUrl {
    /// Reads `http://HOST:PORT/PATH`. All but the host or the port may be left out.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if scheme.eq_ignore_ascii_case("https") {
            return Err("expose the server's plain http:// port, or its TLS port as TCP".into());
        }
        if rest.contains(['?', '#']) || authority.contains('@') {
            return Err(format!("{text:?} has a user, a query or a fragment; give only its host, port and path"));
        }
        let is_sound = scheme.eq_ignore_ascii_case("http")
            && format!("http://host{path}").parse::<Uri>().is_ok()
            && !has_parent_segment(path);
        let is_port = authority.bytes().all(|byte| byte.is_ascii_digit() || byte == b':');
        let address = if is_port { Address::parse(authority).ok() } else { Address::of_url(scheme, authority) };
        let address = address.filter(|_| is_sound);
        let address = address.ok_or_else(|| format!("{text:?} is not a URL such as http://127.0.0.1:8000"))?;
        Ok(Self { address, path: if path.is_empty() { "/".into() } else { path.into() } })
    }

    /// The value of `Host` for the server.
    pub(crate) fn host(&self) -> &str {
        let authority = self.address.0.as_str();
        authority.strip_suffix(":80").unwrap_or(authority)
    }

    /// The server's path for a caller's: the same if that is under the exposed path, and else appended to it. `None` if
    /// it could lead anywhere else.
    pub fn resolve(&self, path: &str) -> Option<String> {
        let base = self.path.trim_end_matches('/');
        Some(match path.strip_prefix(base) {
            _ if !path.starts_with('/') || has_parent_segment(path) => return None,
            _ if path == "/" => self.path.clone(),
            Some(rest) if rest.is_empty() || rest.starts_with('/') => path.into(),
            _ => format!("{base}{path}"),
        })
    }
}

impl fmt::Display for HttpUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}{}", self.host(), self.path)
    }
}

/// Whether any server could read `..` in a path. Some decode it twice, take a backslash for a slash, end a segment at a
/// semicolon or a NUL, or ignore spaces at its end.
fn has_parent_segment(path: &str) -> bool {
    let once = Vec::from_iter(percent_decode(path.as_bytes()));
    let twice = Vec::from_iter(percent_decode(&once));
    twice.split(|byte| b"/\\;?#\0".contains(byte)).any(|segment| segment.trim_ascii() == b"..")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_and_urls_are_read_as_people_type_them() {
        for text in ["8000", ":8000", " 127.0.0.1:8000/ ", "HTTP://127.0.0.1:8000"] {
            assert_eq!(HttpUrl::parse(text).unwrap().to_string(), "http://127.0.0.1:8000/");
        }
        assert_eq!(HttpUrl::parse("http://[::1]/Mcp").unwrap().to_string(), "http://[::1]/Mcp");
        assert_eq!(Address::parse("tcp://LocalHost:22").unwrap().to_string(), "localhost:22");
        for text in ["", "https://a", "ftp://a", "http://u:p@a", "http://a/?b", "a:0", "a:70000", "a/../b", "a/b c"] {
            assert!(HttpUrl::parse(text).is_err(), "{text}");
        }
        assert!(["", "host", "0", "u@host:1", "http://a:1"].iter().all(|text| Address::parse(text).is_err()));
    }

    #[test]
    fn a_path_stays_under_the_exposed_one() {
        let url = HttpUrl::parse("8000/api").unwrap();
        let paths =
            [("/", "/api"), ("/api", "/api"), ("/api/a", "/api/a"), ("/a..b", "/api/a..b"), ("/apix", "/api/apix")];
        for (asked, given) in paths {
            assert_eq!(url.resolve(asked).unwrap(), given);
        }
        for path in ["*", "/..", "/api/../a", "/%2e%2E/a", "/..%2fa", "/%252e%252e/a", "/..;/a", "/a\\..\\b", "/..%20/"]
        {
            assert_eq!(url.resolve(path), None, "{path}");
        }
    }
}
