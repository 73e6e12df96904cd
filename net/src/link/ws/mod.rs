//! WebSocket: the bytes of stream 0 in binary messages, whose boundaries mean nothing.

mod frames;

use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Error;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::handshake::server::{Request, Response};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Control, Data, OpCode};

use self::frames::{Unframer, frame};
use super::{Link, StreamError, StreamIndex, tcp};

/// The answer to a request for no WebSocket, or for another version than RFC 6455's.
const UPGRADE_REQUIRED: &str = "426 Upgrade Required\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13";

struct WsLink<S: AsyncWrite + Unpin> {
    stream: S,
    is_client: bool,
    unframer: Unframer,
    /// What is left of the frame that is being sent.
    unsent: Bytes,
    /// Whether our Close frame has been begun.
    is_closing: bool,
}

/// The library only makes the upgrade, so it needs no buffer for frames.
fn config() -> Option<WebSocketConfig> {
    Some(WebSocketConfig::default().read_buffer_size(0))
}

/// Asks for `url` on a connected stream. The listener sends nothing until it has M1, so no frame is left in the library.
pub(crate) async fn connect<S>(url: String, stream: S) -> Result<Box<dyn Link>, StreamError>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let (socket, _) = tokio_tungstenite::client_async_with_config(url, stream, config()).await?;
    Ok(WsLink::new(socket.into_inner(), true))
}

/// Answers a request for any path, and returns the client's address.
///
/// That is `remote`, unless it is a proxy on this machine that names its own client. Otherwise everyone behind the
/// proxy would enjoy the trust that loopback has.
pub(crate) async fn accept(
    mut stream: TcpStream,
    mut remote: SocketAddr,
) -> Result<(Box<dyn Link>, SocketAddr), StreamError> {
    #[allow(clippy::result_large_err, reason = "the library's signature")]
    let read_headers = |request: &Request, response: Response| {
        if let Some(client) = forwarded_for(request).filter(|_| remote.ip().is_loopback()) {
            remote.set_ip(client.to_canonical());
        }
        Ok(response)
    };
    let upgraded = tokio_tungstenite::accept_hdr_async_with_config(&mut stream, read_headers, config()).await.map(drop);
    // The library refuses a request without answering it.
    if let Err(Error::Protocol(why)) = &upgraded {
        use ProtocolError::{
            MissingConnectionUpgradeHeader, MissingSecWebSocketVersionHeader, MissingUpgradeWebSocketHeader,
        };
        let head = match why {
            MissingConnectionUpgradeHeader | MissingUpgradeWebSocketHeader | MissingSecWebSocketVersionHeader => {
                UPGRADE_REQUIRED
            }
            _ => "400 Bad Request",
        };
        _ = stream
            .write_all(format!("HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").as_bytes())
            .await;
    }
    upgraded?;
    Ok((WsLink::new(stream, false), remote))
}

/// The last entry is the proxy's own word; those before it are the client's.
fn forwarded_for(request: &Request) -> Option<IpAddr> {
    let list = request.headers().get_all("x-forwarded-for").iter().next_back()?;
    list.to_str().ok()?.rsplit(',').next()?.trim().parse().ok()
}

impl From<Error> for StreamError {
    fn from(error: Error) -> Self {
        match error {
            Error::ConnectionClosed | Error::AlreadyClosed => Self::Finished,
            Error::Io(error) => error.into(),
            Error::Http(response) => Self::Lost(format!("the web server there answered {}", response.status())),
            error => Self::Lost(error.to_string()),
        }
    }
}

impl<S: AsyncWrite + Unpin> WsLink<S> {
    fn new(stream: S, is_client: bool) -> Box<Self> {
        let unframer = Unframer::new(!is_client);
        Box::new(Self { stream, is_client, unframer, unsent: Bytes::new(), is_closing: false })
    }

    /// `unsent` must be empty.
    fn begin(&mut self, opcode: OpCode, payload: &[u8]) {
        self.unsent = frame(opcode, payload, self.is_client.then(rand::random)).into();
    }

    /// Sends our Close frame, once.
    fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if !self.is_closing {
            if ready!(self.poll_flush(cx)).is_err() {
                return Poll::Ready(());
            }
            self.is_closing = true;
            let is_broken = matches!(self.unframer.end, Some(StreamError::Lost(_)));
            let status = u16::from(if is_broken { CloseCode::Protocol } else { CloseCode::Normal });
            self.begin(OpCode::Control(Control::Close), &status.to_be_bytes());
        }
        self.poll_flush(cx).map(drop)
    }

    /// Finishes the frame that has begun, and answers the latest ping.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), StreamError>> {
        loop {
            ready!(tcp::poll_write(&mut self.stream, cx, &mut self.unsent))?;
            self.unsent = Bytes::new();
            match self.unframer.ping.take().filter(|_| !self.is_closing) {
                Some(ping) => self.begin(OpCode::Control(Control::Pong), &ping),
                None => return Pin::new(&mut self.stream).poll_flush(cx).map_err(StreamError::from),
            }
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Link for WsLink<S> {
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        _: StreamIndex,
        buffer: &mut [u8],
    ) -> Poll<Result<usize, StreamError>> {
        loop {
            if self.unframer.ping.is_some() || !self.unsent.is_empty() {
                // A failure shows again at the next write.
                let _ = self.poll_flush(cx);
            }
            if let Some(end) = &self.unframer.end {
                return Poll::Ready(Err(end.clone()));
            }
            let read = ready!(tcp::poll_read(&mut self.stream, cx, buffer))?;
            match self.unframer.strip(&mut buffer[..read]) {
                0 => {}
                payload => return Poll::Ready(Ok(payload)),
            }
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, _: StreamIndex, bytes: &mut Bytes) -> Poll<Result<(), StreamError>> {
        if !bytes.is_empty() {
            ready!(self.poll_flush(cx))?;
            self.begin(OpCode::Data(Data::Binary), &std::mem::take(bytes));
        }
        self.poll_flush(cx)
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_close(cx)
    }
}

/// A Close frame or a malformed one is answered at any stage, also in the handshake, if the socket has room.
impl<S: AsyncWrite + Unpin> Drop for WsLink<S> {
    fn drop(&mut self) {
        if self.unframer.end.is_some() {
            _ = self.poll_close(&mut Context::from_waker(Waker::noop()));
        }
    }
}
