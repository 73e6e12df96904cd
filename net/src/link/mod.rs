//! The transports, each reduced to numbered byte streams. Nothing above this module knows which one it has.

pub(crate) mod quic;
mod recv_buffer;
pub(crate) mod tcp;
pub(crate) mod tls;
pub(crate) mod ws;

use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;

pub(crate) use self::recv_buffer::RecvBuffer;

/// One of a link's streams. Each direction numbers its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StreamIndex(pub(crate) usize);

impl StreamIndex {
    /// Stream 0, which every link has in both directions.
    pub(crate) const CONTROL: Self = Self(0);
}

/// Why a stream gives or takes no more bytes.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum StreamError {
    #[error("the peer hung up")]
    Finished,
    #[error("the peer reset a stream")]
    Reset,
    #[error("a record of {length} bytes is over the limit of {limit}")]
    TooLong { length: usize, limit: usize },
    #[error("{0}")]
    Lost(String),
}

impl From<io::Error> for StreamError {
    fn from(error: io::Error) -> Self {
        Self::Lost(error.to_string())
    }
}

/// What a transport knows of the packets that arrive.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PathStats {
    /// Packets so far, keep-alives and acknowledgements included.
    pub(crate) received: u64,
    pub(crate) rtt: Duration,
    /// Another port of the peer's IP address from which this connection's packets come, and are discarded.
    pub(crate) moved_to: Option<SocketAddr>,
}

/// A connection of some transport. Dropping it closes it at once.
pub(crate) trait Link: Send {
    /// Reads at least one byte.
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        slot: StreamIndex,
        buffer: &mut [u8],
    ) -> Poll<Result<usize, StreamError>>;

    /// Takes from the front of `bytes`, and is ready once all of them are on their way.
    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        slot: StreamIndex,
        bytes: &mut Bytes,
    ) -> Poll<Result<(), StreamError>>;

    /// Ends our side of stream 0, and is ready once that is done or cannot be.
    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Poll<()>;

    /// Opens a stream to write to, if one can be had now. What an `urgent` stream has taken leaves before the rest.
    fn open(&mut self, _urgent: bool) -> Option<StreamIndex> {
        None
    }

    /// The next stream that the peer has opened. With none, the task is woken when there is one.
    fn accept(&mut self, _cx: &mut Context<'_>) -> Option<StreamIndex> {
        None
    }

    /// Frees a stream from [`Link::accept`] that has ended.
    fn forget(&mut self, _slot: StreamIndex) {}

    /// The peer is READY, and may now make us hold more of its bytes.
    fn on_ready(&mut self) {}

    /// Where the peer's packets come from, if that can change.
    fn remote(&self) -> Option<SocketAddr> {
        None
    }

    /// `None` on a transport whose keep-alives are the kernel's.
    fn path_stats(&self) -> Option<PathStats> {
        None
    }
}

/// Writes all of `bytes` to stream 0.
pub(crate) async fn write(link: &mut dyn Link, bytes: Vec<u8>) -> Result<(), StreamError> {
    let mut bytes = bytes.into();
    std::future::poll_fn(|cx| link.poll_write(cx, StreamIndex::CONTROL, &mut bytes)).await
}
