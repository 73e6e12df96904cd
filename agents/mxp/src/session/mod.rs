//! The two halves of a session: frames read in batches, and an outbox that is written in batches.
//!
//! Sending never waits. Memory is taken only for bytes that have come, and what passes [`SMALL_BUFFER`] is claimed from
//! the hub's budget, where the session that has held its bytes the longest is evicted.

mod local;
mod outbox;
mod reader;

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use animesh_guard::Reservation;
use quinn::{ConnectionError, ReadError, VarInt};
use tokio::io::AsyncWrite;

pub(crate) use self::local::LocalSocket;
pub(crate) use self::outbox::{Drain, Flush, Outbox};
pub(crate) use self::reader::{Frames, read_frames};
use crate::limits::SMALL_BUFFER;
use crate::{Code, Fault};

/// How often a session between hubs, or a client's QUIC connection, shows that it is alive.
pub(crate) const KEEP_ALIVE: Duration = Duration::from_secs(2);
/// The code with which a port closes a QUIC connection to make room for another.
pub(crate) const EVICTED: VarInt = VarInt::from_u32(1);
/// A batch of this many bytes shows that a session carries much.
const BULK: usize = SMALL_BUFFER / 2;
/// The buffer that such a session keeps, and the step in which bytes are claimed.
const LARGE_BUFFER: usize = 64 << 10;

/// The writing half of a byte stream.
pub trait Writer: AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncWrite + Send + Unpin + 'static> Writer for T {}

/// What a session runs on. By default it knows nothing, and has no limits of its own.
pub(crate) trait Transport: Send + Sync {
    /// The address that its bytes count against.
    fn address(&self) -> Option<IpAddr> {
        None
    }

    /// The session has sent a frame.
    fn on_frame(&self, _has_agents: bool) {}

    /// The session carries much. Says whether it may keep large buffers.
    fn widen(&self) -> bool {
        true
    }

    /// A count that rises at least once a second while the other end lives, if there is one.
    fn packets_received(&self) -> Option<u64> {
        None
    }

    /// Whether the other end is known to have closed its socket.
    fn is_closed(&self) -> bool {
        false
    }
}

/// Any byte stream.
pub(crate) struct Plain;

impl Transport for Plain {}

/// Makes `claim`, which is `claimed` now, cover a buffer. Steps keep most frames away from the budget's lock.
fn cover(claim: &Reservation, claimed: &mut usize, buffered: usize) {
    let wanted = buffered.saturating_sub(SMALL_BUFFER).next_multiple_of(LARGE_BUFFER);
    if std::mem::replace(claimed, wanted) != wanted {
        claim.resize(wanted);
    }
}

/// Why a session that failed with `error` has ended.
fn lost(error: io::Error) -> Fault {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(ReadError::ConnectionLost(ConnectionError::ApplicationClosed(close))) if close.error_code == EVICTED => {
            Fault::new(Code::BUSY, "the port has too many connections, and closed this one; try again later")
        }
        _ => Fault::new(Code::UNREACHABLE, format_args!("the session was lost: {error}")),
    }
}

fn evicted() -> Fault {
    Fault::new(Code::BUSY, "the session was too slow while others needed its room")
}

async fn within<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> io::Result<T> {
    match limit {
        Some(limit) => Ok(tokio::time::timeout(limit, work).await?),
        None => Ok(work.await),
    }
}
