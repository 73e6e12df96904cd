//! TCP: the bytes of stream 0, and no other stream.

use std::io;
use std::num::NonZeroU64;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::{Link, StreamError, StreamIndex, quic};

/// Unsent bytes that the kernel takes. What it has taken, a block can no longer overtake.
#[cfg(any(target_os = "linux", target_os = "android"))]
const MAX_UNSENT: u32 = 32 * 1024;

/// The silence after which the kernel sends a keep-alive. A host that has rebooted answers it with a reset.
const KEEP_ALIVE: Duration = Duration::from_secs(4);
/// Between keep-alives that get no answer. Systems give up after eight to ten, which is later than our PONG timeout.
const KEEP_ALIVE_RETRY: Duration = Duration::from_secs(6);

/// Sets up a socket for TCP or WebSocket.
pub(crate) fn tune(stream: &TcpStream, download_cap: Option<NonZeroU64>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    socket.set_keepalive(true)?;
    // These only make timeouts, priorities and caps sharper, and some sandboxes lack them.
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEP_ALIVE).with_interval(KEEP_ALIVE_RETRY));
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT);
    if download_cap.is_some() {
        let _ = socket.set_recv_buffer_size(quic::stream_window(download_cap) as usize);
    }
    Ok(())
}

/// [`Link::poll_read`] on any byte stream.
pub(super) fn poll_read(
    stream: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
    buffer: &mut [u8],
) -> Poll<Result<usize, StreamError>> {
    let mut buffer = ReadBuf::new(buffer);
    ready!(Pin::new(stream).poll_read(cx, &mut buffer))?;
    Poll::Ready(Some(buffer.filled().len()).filter(|&read| read > 0).ok_or(StreamError::Finished))
}

/// [`Link::poll_write`] on any byte stream.
pub(super) fn poll_write(
    stream: &mut (impl AsyncWrite + Unpin),
    cx: &mut Context<'_>,
    bytes: &mut Bytes,
) -> Poll<Result<(), StreamError>> {
    while !bytes.is_empty() {
        match ready!(Pin::new(&mut *stream).poll_write(cx, bytes))? {
            0 => return Poll::Ready(Err(StreamError::Finished)),
            written => bytes.advance(written),
        }
    }
    Poll::Ready(Ok(()))
}

impl Link for TcpStream {
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        _: StreamIndex,
        buffer: &mut [u8],
    ) -> Poll<Result<usize, StreamError>> {
        poll_read(self, cx, buffer)
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, _: StreamIndex, bytes: &mut Bytes) -> Poll<Result<(), StreamError>> {
        poll_write(self, cx, bytes)
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(self).poll_shutdown(cx).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn nagle_is_off_and_keepalive_is_on() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        tune(&stream, None).unwrap();
        assert!(stream.nodelay().unwrap() && SockRef::from(&stream).keepalive().unwrap());
        #[cfg(unix)]
        assert_eq!(SockRef::from(&stream).tcp_keepalive_time().unwrap(), KEEP_ALIVE);
    }
}
