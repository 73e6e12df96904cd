//! Accepts TCP connections for ever, also when the process runs out of file descriptors.
//!
//! All ports of a process draw on the same descriptors. So when one cannot accept, the older half of the fullest lobby
//! of any port is pushed out, and a crowd at one port does not shut the others. Lobbies of later stages give way only
//! when there is no crowd of newcomers.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::room::Room;
use crate::{Allowance, PendingLimiter, Rate};

/// Connections that the kernel holds until they are accepted. The usual 128 would reset much of a burst for which a port
/// has room. The system may grant fewer.
const BACKLOG: u32 = 4096;
/// The pause after a failure, which would otherwise come again at once.
const PAUSE: Duration = Duration::from_millis(20);
/// How often one port logs that it cannot accept.
const WARNINGS: Rate = Rate::new(1, Duration::from_secs(60));

/// Fewer newcomers than this are no crowd, and closing them would free too little.
const CROWD: usize = 32;

type Lobbies = Mutex<Vec<Weak<Room>>>;

/// The first lobby of every listener in the process, and those of later stages.
static FIRST: Lobbies = Mutex::new(Vec::new());
static LATER: Lobbies = Mutex::new(Vec::new());

/// A listening socket.
pub struct Listener {
    socket: TcpListener,
    protocol: &'static str,
    warnings: Allowance,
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

    /// Takes over `socket`, which the log calls the `protocol` port. `lobby` is where the caller seats its newcomers.
    pub fn new(socket: TcpListener, protocol: &'static str, lobby: &PendingLimiter) -> Self {
        enrol(&FIRST, lobby);
        Self { socket, protocol, warnings: Allowance::default() }
    }

    /// Names the lobby of a later stage that anyone can reach, and whose crowd could so take every descriptor.
    pub fn or_else(self, later: &PendingLimiter) -> Self {
        enrol(&LATER, later);
        self
    }

    /// The next connection, with Nagle's algorithm off. None is lost if this is cancelled.
    pub async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        // Those who were pushed out close their sockets only when their tasks run, so a crowd must not outrun them.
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

fn enrol(lobbies: &Lobbies, lobby: &PendingLimiter) {
    let (mut lobbies, new) = (lobbies.lock(), Arc::downgrade(&lobby.0));
    lobbies.retain(|room| room.strong_count() > 0 && !room.ptr_eq(&new));
    lobbies.push(new);
}

fn free_descriptors() {
    let fullest = |lobbies: &Lobbies| lobbies.lock().iter().filter_map(Weak::upgrade).max_by_key(|room| room.held());
    let Some(first) = fullest(&FIRST) else { return };
    match fullest(&LATER).filter(|later| first.held() < CROWD && later.held() > CROWD) {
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
