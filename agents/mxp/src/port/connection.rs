//! One QUIC connection to a port, and the limit that it counts against.
//!
//! A connection moves on from pending to caller to agent, and a connection flood evicts only those of its own stage. It
//! has a narrow window until it carries much, since QUIC buffers a window's worth that no session has asked for.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use animesh_guard::{PendingLimiter, Permit};
use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Incoming};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;

use crate::limits::{
    MAX_AGENT_CONNECTIONS, MAX_CALLERS, MAX_CONNECTIONS_PER_ADDRESS, MAX_PENDING, MAX_WIDE, WIDE_WINDOW,
};
use crate::session::{EVICTED, LocalSocket, Transport};
use crate::{Frame, Hub, Kind};

/// What the connections of one port share.
pub(super) struct PortLimits {
    hub: Hub,
    pending: PendingLimiter,
    pub(super) callers: PendingLimiter,
    /// Locked from the look for room to the move, so that nobody here is ever evicted.
    agents: Mutex<PendingLimiter>,
    wide_windows: Arc<Semaphore>,
}

impl PortLimits {
    pub(super) fn new(hub: Hub) -> Arc<Self> {
        let [pending, callers, agents] = [MAX_PENDING, MAX_CALLERS, MAX_AGENT_CONNECTIONS]
            .map(|capacity| PendingLimiter::new(capacity, MAX_CONNECTIONS_PER_ADDRESS));
        Arc::new(Self { hub, pending, callers, agents: agents.into(), wide_windows: Semaphore::new(MAX_WIDE).into() })
    }

    /// Counts a connection as pending at once. The future does its handshake and serves it.
    pub(super) fn admit(self: &Arc<Self>, incoming: Incoming) -> impl Future<Output = ()> + use<> {
        let (limits, permit) = (self.clone(), Arc::new(self.pending.acquire(incoming.remote_address().ip())));
        async move {
            let Some(Ok(connection)) = permit.hold(incoming.into_future()).await else { return };
            // Kept until the connection is closed, so that its sessions do not end first, with no reason given.
            let mut serve = std::pin::pin!(limits.serve(connection.clone(), permit.clone()));
            if permit.hold(&mut serve).await.is_none() {
                connection.close(EVICTED, b"busy");
            }
        }
    }

    async fn serve(self: Arc<Self>, connection: Connection, permit: Arc<Permit>) -> Result<(), ConnectionError> {
        let (remote, mut sessions) = (connection.remote_address(), JoinSet::new());
        let this = Arc::new(PortConnection {
            // Behind some proxies, a loopback address is not a socket of this machine.
            is_local: remote.ip().to_canonical().is_loopback() && !LocalSocket(remote).is_closed(),
            _counted: self.hub.count_connection(),
            limits: self,
            connection,
            ip: remote.ip(),
            permit,
            stage: Mutex::new(Stage::Pending),
            wide_window: OnceLock::new(),
        });
        let PortConnection { limits, connection, .. } = &*this;
        loop {
            tokio::select! {
                stream = connection.accept_bi() => {
                    let ((writer, reader), this) = (stream?, this.clone());
                    sessions.spawn(async move { this.limits.hub.serve_on(this.clone(), reader, writer).await });
                }
                datagram = connection.read_datagram() => match Frame::decode(&datagram?) {
                    Ok(frame) if frame.header.kind == Kind::EVENT => {
                        this.on_frame(false);
                        limits.hub.take_event(frame);
                    }
                    _ => {}
                },
                Some(_) = sessions.join_next() => {}
            }
            tokio::task::consume_budget().await;
        }
    }
}

#[derive(PartialEq)]
enum Stage {
    Pending,
    Caller,
    Agent,
}

/// Dropping it closes the connection.
struct PortConnection {
    limits: Arc<PortLimits>,
    connection: Connection,
    ip: IpAddr,
    is_local: bool,
    permit: Arc<Permit>,
    stage: Mutex<Stage>,
    wide_window: OnceLock<OwnedSemaphorePermit>,
    _counted: Arc<()>,
}

impl Transport for PortConnection {
    fn address(&self) -> Option<IpAddr> {
        Some(self.ip)
    }

    fn on_frame(&self, has_agents: bool) {
        let mut stage = self.stage.lock();
        if *stage == Stage::Agent {
            return;
        }
        if let Some(agents) =
            has_agents.then(|| self.limits.agents.lock()).filter(|agents| agents.has_capacity(self.ip))
        {
            self.permit.move_to(&agents);
            *stage = Stage::Agent;
        } else if std::mem::replace(&mut *stage, Stage::Caller) == Stage::Pending {
            self.permit.move_to(&self.limits.callers);
        } else {
            self.permit.renew();
        }
    }

    /// Credit that QUIC has given cannot be taken back, so a wide window is for good.
    fn widen(&self) -> bool {
        if self.wide_window.get().is_none()
            && let Ok(permit) = self.limits.wide_windows.clone().try_acquire_owned()
            && self.wide_window.set(permit).is_ok()
        {
            self.connection.set_receive_window(WIDE_WINDOW.into());
            self.connection.set_send_window(WIDE_WINDOW.into());
        }
        self.wide_window.get().is_some()
    }

    fn packets_received(&self) -> Option<u64> {
        Some(self.connection.stats().udp_rx.datagrams)
    }

    fn is_closed(&self) -> bool {
        self.is_local && LocalSocket(self.connection.remote_address()).is_closed()
    }
}
