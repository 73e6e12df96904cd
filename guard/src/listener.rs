//! Accepts TCP connections for ever, also when the process runs out of file descriptors.
//!
//! All ports of a process share its descriptors. So when one cannot accept, the older half of the fullest
//! [`PendingLimiter`] of any port is evicted, and a connection flood at one port does not shut the others. Later stages
//! of a handshake are evicted only when no first stage is flooded.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::pending::PendingLimiter;
use crate::rate::{Rate, TokenBucket};
use crate::semaphore::EvictingSemaphore;

/// Connections that the kernel holds until they are accepted. The usual 128 would reset much of a burst that is within a
/// port's limits. The system may grant fewer.
const BACKLOG: u32 = 4096;
/// The pause after a failure, which would otherwise come again at once.
const PAUSE: Duration = Duration::from_millis(20);
/// How often one port logs that it cannot accept.
const WARNINGS: Rate = Rate::new(1, Duration::from_secs(60));

/// Fewer pending connections than this are no flood, and closing them would free too little.
const MIN_FLOOD: usize = 32;

type Limiters = Mutex<Vec<Weak<EvictingSemaphore>>>;

/// The first limiter of every listener in the process, and those of later stages.
static FIRST: Limiters = Mutex::new(Vec::new());
static LATER: Limiters = Mutex::new(Vec::new());

/// A listening socket.
pub struct Listener {
    socket: TcpListener,
    protocol: &'static str,
    warnings: TokenBucket,
}

impl Listener {
    /// A socket that listens at `address`, with a backlog for as many as a port takes at once.
    pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows, it would let another program take the port.
        socket.set_reuseaddr(cfg!(not(windows)))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    }

    /// Takes over `socket`, which the log calls the `protocol` port. `first` counts its new connections.
    pub fn new(socket: TcpListener, protocol: &'static str, first: &PendingLimiter) -> Self {
        register(&FIRST, first);
        Self { socket, protocol, warnings: TokenBucket::default() }
    }

    /// Adds a later stage that anyone can reach, and in which a flood could so take every descriptor.
    pub fn with_stage(self, later: &PendingLimiter) -> Self {
        register(&LATER, later);
        self
    }

    /// The next connection, with Nagle's algorithm off. None is lost if this is cancelled.
    pub async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        // Evicted connections close their sockets only when their tasks run, so a flood must not outrun them.
        tokio::task::yield_now().await;
        loop {
            match self.socket.accept().await {
                Ok((stream, remote)) => {
                    _ = stream.set_nodelay(true);
                    return (stream, remote);
                }
                Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset) => {}
                Err(error) => {
                    if self.warnings.take(WARNINGS, 1, Instant::now()).is_ok() {
                        let advice = "if this goes on, raise the limit on open files (ulimit -n, LimitNOFILE)";
                        tracing::warn!("the {} port cannot accept a connection: {error}; {advice}", self.protocol);
                    }
                    free_descriptors();
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }
}

fn register(limiters: &Limiters, limiter: &PendingLimiter) {
    let (mut limiters, new) = (limiters.lock(), Arc::downgrade(&limiter.0));
    limiters.retain(|it| it.strong_count() > 0 && !it.ptr_eq(&new));
    limiters.push(new);
}

fn free_descriptors() {
    let fullest = |limiters: &Limiters| limiters.lock().iter().filter_map(Weak::upgrade).max_by_key(|it| it.held());
    let Some(first) = fullest(&FIRST) else { return };
    match fullest(&LATER).filter(|later| first.held() < MIN_FLOOD && later.held() > MIN_FLOOD) {
        Some(later) => later.evict_oldest(later.held() / 8),
        None => first.evict_oldest(first.held() / 2),
    }
}

/// macOS grants only 128, and so does Linux before 5.4.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_burst_waits_to_be_accepted() {
    let socket = Listener::bind(([127, 0, 0, 1], 0).into()).unwrap();
    for _ in 0..300 {
        std::net::TcpStream::connect_timeout(&socket.local_addr().unwrap(), Duration::from_secs(20)).unwrap();
    }
}
