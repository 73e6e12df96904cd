//! WebSocket: the bytes of stream 0 in binary messages, whose boundaries mean nothing.

use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::server::{Request, Response};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::{End, Link, Slot};

/// The longest message that we read. A sender may put many records in one; ours stay under 400 KiB.
const MAX_MESSAGE: usize = 4 << 20;
/// The library's standing read buffer, which is 128 KiB a connection by default.
const READ_BUFFER: usize = 16 * 1024;
/// Bounds the answers to WebSocket pings from a peer that does not read.
const MAX_UNSENT: usize = 1 << 20;

struct WsLink<S> {
    socket: WebSocketStream<S>,
    /// What is left of the last message.
    unread: Bytes,
}

fn config() -> Option<WebSocketConfig> {
    let config = WebSocketConfig::default().read_buffer_size(READ_BUFFER).write_buffer_size(0);
    Some(config.max_write_buffer_size(MAX_UNSENT).max_message_size(Some(MAX_MESSAGE)).max_frame_size(Some(MAX_MESSAGE)))
}

/// Asks for `url` on a connected stream.
pub(crate) async fn connect<S>(url: String, stream: S) -> Result<Box<dyn Link>, End>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (socket, _) = tokio_tungstenite::client_async_with_config(url, stream, config()).await?;
    Ok(Box::new(WsLink { socket, unread: Bytes::new() }))
}

/// Answers a request for any path, and returns the client's address.
///
/// That is `remote`, unless it is a proxy on this machine that names its own client. Otherwise everyone behind the
/// proxy would enjoy the trust that loopback has.
pub(crate) async fn accept(stream: TcpStream, mut remote: SocketAddr) -> Result<(Box<dyn Link>, SocketAddr), End> {
    #[allow(clippy::result_large_err, reason = "the library's signature")]
    let read_headers = |request: &Request, response: Response| {
        if let Some(client) = forwarded_for(request).filter(|_| remote.ip().is_loopback()) {
            remote.set_ip(client.to_canonical());
        }
        Ok(response)
    };
    let socket = tokio_tungstenite::accept_hdr_async_with_config(stream, read_headers, config()).await?;
    Ok((Box::new(WsLink { socket, unread: Bytes::new() }), remote))
}

/// The last entry is the proxy's own word; those before it are the client's.
fn forwarded_for(request: &Request) -> Option<IpAddr> {
    let list = request.headers().get_all("x-forwarded-for").iter().next_back()?;
    list.to_str().ok()?.rsplit(',').next()?.trim().parse().ok()
}

impl From<Error> for End {
    fn from(error: Error) -> Self {
        match error {
            Error::ConnectionClosed | Error::AlreadyClosed => Self::Finished,
            Error::Io(error) => error.into(),
            Error::Http(response) => Self::Lost(format!("the web server there answered {}", response.status())),
            error => Self::Lost(error.to_string()),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Link for WsLink<S> {
    fn poll_read(&mut self, cx: &mut Context<'_>, _: Slot, buffer: &mut [u8]) -> Poll<Result<usize, End>> {
        while self.unread.is_empty() {
            match ready!(self.socket.poll_next_unpin(cx)).transpose()? {
                Some(Message::Binary(bytes)) => self.unread = bytes,
                Some(Message::Text(_)) => return Poll::Ready(Err(End::Lost("the peer sent a text message".into()))),
                Some(Message::Close(_)) | None => return Poll::Ready(Err(End::Finished)),
                Some(_) => {}
            }
        }
        let count = self.unread.len().min(buffer.len());
        self.unread.copy_to_slice(&mut buffer[..count]);
        if self.unread.is_empty() {
            self.unread = Bytes::new(); // Lets the library use its buffer again.
        }
        Poll::Ready(Ok(count))
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, _: Slot, bytes: &mut Bytes) -> Poll<Result<(), End>> {
        if !bytes.is_empty() {
            ready!(self.socket.poll_ready_unpin(cx))?;
            self.socket.start_send_unpin(Message::Binary(std::mem::take(bytes)))?;
        }
        self.socket.poll_flush_unpin(cx).map_err(End::from)
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.socket.poll_close_unpin(cx).map(drop)
    }
}
