//! Where a mailbox server is, and the WebSocket to it.

use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, io};

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::http::Uri;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;

use super::error::PairError;
use crate::limits::MAX_COMMAND;

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

pub(super) type Socket = WebSocketStream<Box<dyn Stream>>;

/// A `ws://` or `wss://` URL. `HOST:PORT` is short for `ws://HOST:PORT/v1`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MailboxUrl(Uri);

impl FromStr for MailboxUrl {
    type Err = PairError;

    fn from_str(text: &str) -> Result<Self, PairError> {
        let bad = || PairError::NotAUrl(text.into());
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("ws", text.trim()));
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "ws" | "http" => "ws",
            "wss" | "https" => "wss",
            _ => return Err(bad()),
        };
        let (place, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let bare = place.trim_end_matches('/');
        let url =
            if bare.contains('/') { format!("{scheme}://{rest}") } else { format!("{scheme}://{bare}/v1{query}") };
        // A port that is no number would otherwise be taken for none.
        let is_whole = |uri: &Uri| {
            uri.host().is_some_and(|host| {
                !host.is_empty() && (uri.port().is_some() || uri.authority().is_some_and(|all| all == host))
            })
        };
        // A WebSocket's URL has no fragment, and the parser would drop one in silence.
        url.parse().ok().filter(|uri| is_whole(uri) && !url.contains('#')).map(Self).ok_or_else(bad)
    }
}

impl fmt::Display for MailboxUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl MailboxUrl {
    pub(super) async fn connect(&self) -> io::Result<Socket> {
        let (host, is_secure) =
            (self.0.host().unwrap_or_default().trim_matches(['[', ']']), self.0.scheme_str() == Some("wss"));
        let tcp = TcpStream::connect((host, self.0.port_u16().unwrap_or(if is_secure { 443 } else { 80 }))).await?;
        tcp.set_nodelay(true)?;
        let stream: Box<dyn Stream> = if is_secure { Box::new(secure(tcp, host).await?) } else { Box::new(tcp) };
        let config =
            WebSocketConfig::default().max_message_size(Some(2 * MAX_COMMAND)).max_frame_size(Some(2 * MAX_COMMAND));
        let opened = tokio_tungstenite::client_async_with_config(&self.0, stream, Some(config)).await;
        Ok(opened.map_err(io::Error::other)?.0)
    }
}

/// TLS, with the server's certificate checked against the system's store.
async fn secure(tcp: TcpStream, host: &str) -> io::Result<impl Stream + use<>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let config = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    tokio_rustls::TlsConnector::from(Arc::new(config)).connect(name, tcp).await
}

#[test]
fn urls_are_completed_or_refused() {
    let read = |text: &str| text.parse::<MailboxUrl>().ok().map(|url| url.to_string());
    for text in ["[::1]:4000", " WS://[::1]:4000/\n", "http://[::1]:4000/v1"] {
        assert_eq!(read(text).unwrap(), "ws://[::1]:4000/v1");
    }
    assert_eq!(read("wss://example.org/mail/v1").unwrap(), "wss://example.org/mail/v1");
    assert_eq!(read("a?t=1/2").unwrap(), "ws://a/v1?t=1/2");
    assert!(["", "ftp://a", "ws://", "a b", "a:99999", "tcp:a:4001", "a#b"].iter().all(|text| read(text).is_none()));
}
