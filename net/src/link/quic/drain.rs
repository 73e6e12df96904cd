//! Bounds what quinn keeps of connections that we have closed.
//!
//! quinn keeps a closed connection, with all its buffers, for three probe timeouts, and the peer can stretch those to
//! most of a minute by the ACK delay that it states. Nothing in quinn counts such connections. But each is a task that
//! quinn starts through its [`Runtime`], and ending the task frees the connection.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use animesh_guard::{BoxFuture, PendingLimiter};
use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;

use crate::limits::{LINGER, LINGERING, WIDE_CONNECTIONS};

/// What all of a node's QUIC connections draw on.
#[derive(Clone)]
pub(crate) struct QuicLimits {
    closed: PendingLimiter,
    /// Wide windows for those who dialled us, and for those whom we dialled.
    wide: [Arc<Semaphore>; 2],
}

impl Default for QuicLimits {
    fn default() -> Self {
        let wide = [(); 2].map(|()| Arc::new(Semaphore::new(WIDE_CONNECTIONS)));
        Self { closed: PendingLimiter::new(LINGERING, usize::MAX), wide }
    }
}

/// The task's end of a [`DrainGuard`].
struct DrainHandle {
    dropped: oneshot::Receiver<Option<OwnedSemaphorePermit>>,
    closed: PendingLimiter,
    ip: IpAddr,
}

thread_local! {
    /// For the next task that quinn starts on this thread.
    static NEXT: Cell<Option<DrainHandle>> = const { Cell::new(None) };
}

impl QuicLimits {
    /// Runs `start`, which has quinn begin one connection with `ip`.
    pub(crate) fn track<T>(&self, ip: IpAddr, dialed: bool, start: impl FnOnce() -> T) -> (T, DrainGuard) {
        let (task, dropped) = oneshot::channel();
        NEXT.set(Some(DrainHandle { dropped, closed: self.closed.clone(), ip }));
        let started = start();
        NEXT.take();
        (started, DrainGuard { task: Some(task), wide_permits: self.wide[usize::from(dialed)].clone(), wide: None })
    }
}

/// One connection's part of the [`QuicLimits`]. It is to be dropped once the connection has been closed.
pub(crate) struct DrainGuard {
    task: Option<oneshot::Sender<Option<OwnedSemaphorePermit>>>,
    wide_permits: Arc<Semaphore>,
    wide: Option<OwnedSemaphorePermit>,
}

impl DrainGuard {
    pub(super) fn is_wide(&self) -> bool {
        self.wide.is_some()
    }

    /// Takes one of the permits for wide windows, if there is one.
    pub(super) fn try_widen(&mut self) -> bool {
        self.wide = self.wide_permits.clone().try_acquire_owned().ok();
        self.is_wide()
    }
}

impl Drop for DrainGuard {
    /// The permit stays taken for as long as the buffers are there.
    fn drop(&mut self) {
        if let Some(task) = self.task.take() {
            let _ = task.send(self.wide.take());
        }
    }
}

/// Tokio, with a bound on how long the tasks under [`QuicLimits::track`] drain.
#[derive(Debug)]
pub(super) struct DrainRuntime;

impl Runtime for DrainRuntime {
    fn spawn(&self, mut task: BoxFuture<'static, ()>) {
        let Some(DrainHandle { dropped, closed, ip }) = NEXT.take() else { return TokioRuntime.spawn(task) };
        tokio::spawn(async move {
            // The task goes first, so it has sent its CONNECTION_CLOSE by the time that it can be ended.
            let _wide = tokio::select! {
                biased;
                () = &mut task => return,
                wide = dropped => wide,
            };
            let permit = closed.acquire(ip);
            tokio::select! {
                biased;
                () = &mut task => {}
                _ = Box::pin(timeout(LINGER, permit.hold(std::future::pending::<()>()))) => {}
            }
        });
    }

    fn new_timer(&self, at: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(at)
    }

    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use quinn::crypto::rustls::QuicClientConfig;
    use quinn::{ClientConfig, Endpoint, EndpointConfig, TransportConfig};

    use super::*;

    #[tokio::test]
    async fn closed_connections_are_bounded_in_number_and_time_whatever_their_timeouts() {
        let (silent, socket) = (UdpSocket::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
        let endpoint = Endpoint::new(EndpointConfig::default(), None, socket, Arc::new(DrainRuntime)).unwrap();
        let mut transport = TransportConfig::default();
        transport.initial_rtt(Duration::from_secs(600)).max_idle_timeout(None);
        let mut config =
            ClientConfig::new(Arc::new(QuicClientConfig::try_from(crate::link::tls::quic_client()).unwrap()));
        config.transport_config(Arc::new(transport));

        let (limits, target) = (QuicLimits::default(), silent.local_addr().unwrap());
        for _ in 0..3 * LINGERING {
            let (connecting, mut guard) =
                limits.track(target.ip(), true, || endpoint.connect_with(config.clone(), target, "x"));
            guard.try_widen();
            drop(connecting.unwrap());
        }
        assert_eq!((endpoint.open_connections(), limits.wide[1].available_permits()), (3 * LINGERING, 0));
        let excess_is_gone = async {
            while endpoint.open_connections() > LINGERING {
                tokio::task::yield_now().await;
            }
        };
        timeout(10 * LINGER, excess_is_gone).await.unwrap();
        assert_eq!(endpoint.open_connections(), LINGERING);
        timeout(10 * LINGER, endpoint.wait_idle()).await.unwrap();
        assert_eq!(limits.wide.map(|wide_permits| wide_permits.available_permits()), [WIDE_CONNECTIONS; 2]);
    }
}
