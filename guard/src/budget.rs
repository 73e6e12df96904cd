//! Bounds the bytes of unfinished messages over all the connections of a port.
//!
//! Memory is taken as bytes arrive, never on the strength of a length. When the budget is spent, the oldest
//! unfinished message is dropped: waiting for capacity would let those who never finish keep out those who would.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::semaphore::{EvictingSemaphore, Reservation};

/// What a read takes before any byte has come, outside the budget, so that short messages never touch its lock.
const FIRST_BUFFER: usize = 4 << 10;

/// The bytes of one port. Clones share them.
#[derive(Clone)]
pub struct Budget(Arc<EvictingSemaphore>);

impl Budget {
    /// `bytes` in all, of which one [`address_block`](crate::address_block) may hold `per_address`.
    pub fn new(bytes: usize, per_address: usize) -> Self {
        Self(EvictingSemaphore::new(bytes, per_address))
    }

    /// Reads exactly `length` bytes, which the caller has checked against its protocol's limit.
    ///
    /// Fails with [`ErrorKind::OutOfMemory`] if newer messages need the memory. The stream cannot go on after that.
    pub async fn read(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        length: usize,
        from: Option<IpAddr>,
    ) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        fill(stream, &mut bytes, length.min(FIRST_BUFFER)).await?;
        if bytes.len() < length {
            let reservation = self.reserve(from);
            let rest = async {
                while bytes.len() < length {
                    let size = length.min(2 * bytes.len());
                    reservation.resize(size);
                    fill(stream, &mut bytes, size).await?;
                }
                io::Result::Ok(())
            };
            let evicted =
                || io::Error::new(ErrorKind::OutOfMemory, "a message came too slowly while others needed room");
            reservation.hold(rest).await.ok_or_else(evicted)??;
        }
        Ok(bytes)
    }

    /// An empty reservation, for a reader that keeps a buffer of its own.
    pub fn reserve(&self, from: Option<IpAddr>) -> Reservation {
        self.0.reserve(from)
    }

    /// The bytes that are reserved.
    pub fn held(&self) -> usize {
        self.0.held()
    }
}

async fn fill(stream: &mut (impl AsyncRead + Unpin), bytes: &mut Vec<u8>, size: usize) -> io::Result<()> {
    bytes.reserve_exact(size - bytes.len());
    while bytes.len() < size {
        if stream.take((size - bytes.len()) as u64).read_buf(bytes).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncWriteExt, DuplexStream, duplex};
    use tokio::task::{JoinHandle, yield_now};

    use super::*;

    /// Starts a read of `length` bytes, and gives it `sent` of them.
    async fn begin(budget: &Budget, length: usize, sent: usize) -> (DuplexStream, JoinHandle<io::Result<Vec<u8>>>) {
        let ((mut ours, mut theirs), budget) = (duplex(1024), budget.clone());
        let reading = tokio::spawn(async move { budget.read(&mut theirs, length, None).await });
        ours.write_all(&vec![7; sent]).await.unwrap();
        yield_now().await;
        (ours, reading)
    }

    #[tokio::test]
    async fn a_length_reserves_nothing_and_bytes_at_most_twice_their_number() {
        let budget = Budget::new(1 << 20, 1 << 20);
        let _silent = begin(&budget, 4 << 30, 1).await;
        assert_eq!(budget.held(), 0);
        let (stream, reading) = begin(&budget, 4 << 30, 100_000).await;
        assert!((100_000..=200_000).contains(&budget.held()));
        drop(stream);
        assert_eq!(reading.await.unwrap().unwrap_err().kind(), ErrorKind::UnexpectedEof);
        assert_eq!(budget.held(), 0);
    }

    #[tokio::test]
    async fn the_oldest_unfinished_message_is_dropped() {
        let budget = Budget::new(250_000, 250_000);
        let (_stream, oldest) = begin(&budget, 100_000, 99_999).await;
        let (mut stream, younger) = begin(&budget, 100_000, 99_999).await;
        assert_eq!(begin(&budget, 100_000, 100_000).await.1.await.unwrap().unwrap(), [7; 100_000]);
        assert_eq!(oldest.await.unwrap().unwrap_err().kind(), ErrorKind::OutOfMemory);
        stream.write_all(&[7, 8]).await.unwrap();
        assert_eq!(younger.await.unwrap().unwrap(), [7; 100_000]);
    }
}
