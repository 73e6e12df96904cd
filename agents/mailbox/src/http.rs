//! The HTTP request that opens a WebSocket, and the few plain answers that the two ports give.

use std::io;
use std::net::IpAddr;

use serde::Serialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::admission::AddressPermit;
use crate::limits::{MAX_HEADERS, MAX_REQUEST};

pub(crate) struct Request {
    /// Without its query or a slash at its end.
    pub(crate) path: String,
    /// The client, if the request comes from a proxy.
    pub(crate) forwarded_for: Option<IpAddr>,
    /// Present if it asks for a WebSocket.
    key: Option<Vec<u8>>,
    /// Whether it names a WebSocket version other than RFC 6455's.
    has_other_version: bool,
}

impl Request {
    /// Reads a request, of which `unread` is the start. What follows the request is left there.
    pub(crate) async fn read(stream: &mut (impl AsyncRead + Unpin), unread: &mut Vec<u8>) -> io::Result<Self> {
        let mut seen = 0;
        loop {
            // It is parsed again only at the end of a line, or a trickle would cost the square of its length.
            if (seen == 0 || unread[seen..].contains(&b'\n'))
                && let Some((request, length)) = Self::parse(unread).map_err(io::Error::other)?
            {
                *unread = unread.split_off(length);
                return Ok(request);
            }
            seen = unread.len();
            unread.reserve(1024);
            if unread.len() >= MAX_REQUEST || stream.read_buf(unread).await? == 0 {
                return Err(io::ErrorKind::InvalidData.into());
            }
        }
    }

    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<(Self, usize)>, httparse::Error> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Request::new(&mut headers);
        let httparse::Status::Complete(length) = parsed.parse(bytes)? else { return Ok(None) };
        let header = |name| Some(parsed.headers.iter().rfind(|header| header.name.eq_ignore_ascii_case(name))?.value);
        // The last entry is the proxy's own word; those before it are the client's.
        let client = |list| str::from_utf8(list).ok()?.rsplit(',').next()?.trim().parse().ok();
        let upgrades = header("upgrade").is_some_and(|to| to.eq_ignore_ascii_case(b"websocket"));
        let request = Self {
            path: parsed.path.unwrap_or_default().split('?').next().unwrap_or_default().trim_end_matches('/').into(),
            forwarded_for: header("x-forwarded-for").or_else(|| header("x-real-ip")).and_then(client),
            key: header("sec-websocket-key").filter(|_| upgrades && parsed.method == Some("GET")).map(Vec::from),
            has_other_version: header("sec-websocket-version").is_some_and(|version| version != b"13"),
        };
        Ok(Some((request, length)))
    }

    /// The answer that opens the WebSocket, if one that we speak is asked for.
    pub(crate) fn upgrade(&self) -> Option<Vec<u8>> {
        let accept = derive_accept_key(self.key.as_ref().filter(|_| !self.has_other_version)?);
        let head = "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade";
        Some(format!("{head}\r\nSec-WebSocket-Accept: {accept}\r\n\r\n").into())
    }

    /// Answers a request that opens no WebSocket. Usage counts are only for the machine itself.
    pub(crate) async fn answer<U: Serialize>(
        &self,
        stream: &mut (impl AsyncWrite + Unpin),
        admitted: &AddressPermit,
        about: &str,
        usage: impl FnOnce() -> U,
    ) -> io::Result<()> {
        match self.path.as_str() {
            _ if self.has_other_version => {
                let head = "426 Upgrade Required\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13";
                respond(stream, head, "text/plain", "Only version 13 of WebSocket is spoken here.").await
            }
            "/usage" if admitted.address.ip().is_loopback() => {
                respond(stream, "200 OK", "application/json", &serde_json::to_string(&usage())?).await
            }
            "" if self.key.is_none() => respond(stream, "200 OK", "text/plain", about).await,
            _ => respond(stream, "404 Not Found", "text/plain", about).await,
        }
    }
}

/// Refuses a client whose address has too many connections.
pub(crate) async fn refuse(stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
    respond(stream, "429 Too Many Requests", "text/plain", "Your address has too many connections.").await
}

/// `status` may be followed by headers.
async fn respond(stream: &mut (impl AsyncWrite + Unpin), status: &str, kind: &str, line: &str) -> io::Result<()> {
    let headers = format!("Content-Type: {kind}\r\nContent-Length: {}\r\nConnection: close", line.len() + 1);
    stream.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{line}\n").as_bytes()).await?;
    stream.shutdown().await
}
