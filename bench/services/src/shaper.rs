//! A line between two nodes: a UDP proxy with a rate, a delay and a drop-tail queue in each direction.

use std::net::{Shutdown, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::channel;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::SockRef;

pub const BITS_PER_SECOND: f64 = 200e6;
/// The queue holds as much as the line sends in this time, which is one bandwidth-delay product.
pub const ROUND_TRIP: Duration = Duration::from_millis(100);
/// Of IPv4 and UDP.
const HEADERS: usize = 28;
const MTU: usize = 1500;

/// The bytes of one direction, headers included.
#[derive(Default)]
pub struct Counts {
    pub carried: AtomicU64,
    pub dropped: AtomicU64,
}

pub struct Shaper {
    /// Where the near node dials.
    pub addr: SocketAddr,
    pub to_far: Arc<Counts>,
    pub to_near: Arc<Counts>,
    sockets: [UdpSocket; 2],
}

impl Shaper {
    pub fn start(far: SocketAddr) -> Result<Self> {
        let [front, back] = [UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?];
        back.connect(far)?;
        let (to_far, to_near) = (carry(&front, &back)?, carry(&back, &front)?);
        Ok(Self { addr: front.local_addr()?, to_far, to_near, sockets: [front, back] })
    }
}

impl Drop for Shaper {
    fn drop(&mut self) {
        self.sockets.iter().for_each(|socket| _ = SockRef::from(socket).shutdown(Shutdown::Read));
    }
}

fn carry(from: &UdpSocket, to: &UdpSocket) -> Result<Arc<Counts>> {
    SockRef::from(from).set_recv_buffer_size(4 << 20)?;
    let (from, to, (hold, held)) = (from.try_clone()?, to.try_clone()?, channel());
    let counts = Arc::<Counts>::default();
    let result = counts.clone();
    spawn(move || {
        // The socket belongs to the first who sends to it.
        from.connect(from.peek_from(&mut [0])?.1)?;
        let (mut buffer, mut free_at) = ([0; MTU], Instant::now());
        while let length @ 1.. = from.recv(&mut buffer)? {
            let (now, size) = (Instant::now(), length + HEADERS);
            if size > MTU || free_at > now + ROUND_TRIP {
                counts.dropped.fetch_add(size as u64, Relaxed);
                continue;
            }
            counts.carried.fetch_add(size as u64, Relaxed);
            free_at = free_at.max(now) + Duration::from_secs_f64(size as f64 * 8.0 / BITS_PER_SECOND);
            hold.send((free_at + ROUND_TRIP / 2, buffer[..length].to_vec()))?;
        }
        anyhow::Ok(())
    });
    spawn(move || {
        for (due, datagram) in held {
            sleep(due.saturating_duration_since(Instant::now()));
            _ = to.send(&datagram);
        }
    });
    Ok(result)
}
