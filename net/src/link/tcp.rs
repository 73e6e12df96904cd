//! TCP: the bytes of stream 0, and no other stream.

use std::io;
use std::num::NonZeroU64;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::{End, Link, Slot, quic};

/// Unsent bytes that the kernel takes. What it has taken, a block can no longer overtake.
#[cfg(any(target_os = "linux", target_os = "android"))]
const MAX_UNSENT: u32 = 32 * 1024;

/// Sets up a socket for TCP or WebSocket.
pub(crate) fn tune(stream: &TcpStream, download_cap: Option<NonZeroU64>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    socket.set_keepalive(true)?;
    // These two only make priorities and caps sharper, and some sandboxes lack them.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT);
    if download_cap.is_some() {
        let _ = socket.set_recv_buffer_size(quic::stream_window(download_cap) as usize);
    }
    Ok(())
}

impl Link for TcpStream {
    fn poll_read(&mut self, cx: &mut Context<'_>, _: Slot, buffer: &mut [u8]) -> Poll<Result<usize, End>> {
        let mut buffer = ReadBuf::new(buffer);
        ready!(AsyncRead::poll_read(Pin::new(self), cx, &mut buffer))?;
        Poll::Ready(Some(buffer.filled().len()).filter(|&read| read > 0).ok_or(End::Finished))
    }

    fn poll_write(&mut self, cx: &mut Context<'_>, _: Slot, bytes: &mut Bytes) -> Poll<Result<(), End>> {
        while !bytes.is_empty() {
            match ready!(AsyncWrite::poll_write(Pin::new(&mut *self), cx, bytes))? {
                0 => return Poll::Ready(Err(End::Finished)),
                written => bytes.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(self).poll_shutdown(cx).map(drop)
    }
}
