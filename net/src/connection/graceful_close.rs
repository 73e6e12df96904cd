//! Closes a connection so that our BYE arrives.
//!
//! Closing at once would lose it: QUIC drops what is unsent, and a TCP socket that is closed with unread bytes resets
//! the connection. So we send it, end our side, and throw away what arrives until the peer has ended its own.

use std::future::poll_fn;
use std::task::{Poll, ready};
use std::time::Instant;

use tokio::time::timeout;

use super::writer::Writer;
use crate::limits::LINGER;
use crate::link::{Link, StreamIndex};
use crate::local::LocalNode;
use crate::peer::Shared;

/// Bytes that we throw away meanwhile: more than a peer that stops at the BYE can have on their way.
const MAX_DISCARDED: usize = 16 << 20;

/// `shared.outbox` must have been closed with the BYE.
pub(super) async fn run(link: &mut dyn Link, writer: &mut Writer, local: &LocalNode, shared: &Shared) {
    writer.keep_only_control();
    let (mut finished, mut hung_up, mut discarded) = (false, false, 0);
    let done = poll_fn(|cx| {
        while !hung_up && discarded < MAX_DISCARDED {
            match link.poll_read(cx, StreamIndex::CONTROL, &mut [0; 16 * 1024]) {
                Poll::Ready(Ok(read)) => discarded += read,
                Poll::Ready(Err(_)) => hung_up = true,
                Poll::Pending => break,
            }
        }
        if !finished {
            if writer.write(cx, link, (local, shared), Instant::now()).is_err() {
                return Poll::Ready(());
            }
            if !writer.control_is_flushed() || !shared.outbox.filled().is_empty() {
                return Poll::Pending;
            }
            ready!(link.poll_finish(cx));
            finished = true;
        }
        if hung_up { Poll::Ready(()) } else { Poll::Pending }
    });
    let _ = timeout(LINGER, done).await;
}
