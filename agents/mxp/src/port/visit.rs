//! One QUIC connection to a port, and its seat.
//!
//! A connection moves on from newcomer to caller to agent, and a crowd displaces only those of its own kind. It has a
//! narrow window until it carries much, since QUIC buffers a window's worth that no link has asked for.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use animesh_guard::{PendingLimiter, Permit};
use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Incoming};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;

use crate::limits::{
    MAX_AGENT_CONNECTIONS, MAX_CALLERS, MAX_CONNECTIONS_PER_ADDRESS, MAX_NEWCOMERS, MAX_WIDE, WIDE_WINDOW,
};
use crate::link::{Carrier, DISPLACED, LocalSocket};
use crate::{Frame, Hub, Kind};

/// What the connections of one port share.
pub(super) struct Hall {
    hub: Hub,
    newcomers: PendingLimiter,
    pub(super) callers: PendingLimiter,
    /// Locked from the look for room to the move, so that nobody here is ever displaced.
    agents: Mutex<PendingLimiter>,
    wide_windows: Arc<Semaphore>,
}

impl Hall {
    pub(super) fn new(hub: Hub) -> Arc<Self> {
        let [newcomers, callers, agents] = [MAX_NEWCOMERS, MAX_CALLERS, MAX_AGENT_CONNECTIONS]
            .map(|seats| PendingLimiter::new(seats, MAX_CONNECTIONS_PER_ADDRESS));
        Arc::new(Self { hub, newcomers, callers, agents: agents.into(), wide_windows: Semaphore::new(MAX_WIDE).into() })
    }

    /// Seats a newcomer at once. The future shakes hands and serves it.
    pub(super) fn admit(self: &Arc<Self>, incoming: Incoming) -> impl Future<Output = ()> + use<> {
        let (hall, seat) = (self.clone(), Arc::new(self.newcomers.enter(incoming.remote_address().ip())));
        async move {
            let Some(Ok(connection)) = seat.hold(incoming.into_future()).await else { return };
            // Kept until the connection is closed, so that its links do not end first, with no reason given.
            let mut serve = std::pin::pin!(hall.serve(connection.clone(), seat.clone()));
            if seat.hold(&mut serve).await.is_none() {
                connection.close(DISPLACED, b"busy");
            }
        }
    }

    async fn serve(self: Arc<Self>, connection: Connection, seat: Arc<Permit>) -> Result<(), ConnectionError> {
        let (remote, mut links) = (connection.remote_address(), JoinSet::new());
        let visit = Arc::new(Visit {
            // Behind some proxies, a loopback address is not a socket of this machine.
            is_local: remote.ip().to_canonical().is_loopback() && !LocalSocket(remote).is_deserted(),
            _counted: self.hub.count_connection(),
            hall: self,
            connection,
            ip: remote.ip(),
            seat,
            stage: Mutex::new(Stage::Newcomer),
            wide_window: OnceLock::new(),
        });
        let Visit { hall, connection, .. } = &*visit;
        loop {
            tokio::select! {
                stream = connection.accept_bi() => {
                    let ((writer, reader), visit) = (stream?, visit.clone());
                    links.spawn(async move { visit.hall.hub.serve_on(visit.clone(), reader, writer).await });
                }
                datagram = connection.read_datagram() => match Frame::decode(&datagram?) {
                    Ok(frame) if frame.header.kind == Kind::EVENT => {
                        visit.heard(false);
                        hall.hub.take_event(frame);
                    }
                    _ => {}
                },
                Some(_) = links.join_next() => {}
            }
            tokio::task::consume_budget().await;
        }
    }
}

#[derive(PartialEq)]
enum Stage {
    Newcomer,
    Caller,
    Agent,
}

/// Dropping it closes the connection.
struct Visit {
    hall: Arc<Hall>,
    connection: Connection,
    ip: IpAddr,
    is_local: bool,
    seat: Arc<Permit>,
    stage: Mutex<Stage>,
    wide_window: OnceLock<OwnedSemaphorePermit>,
    _counted: Arc<()>,
}

impl Carrier for Visit {
    fn address(&self) -> Option<IpAddr> {
        Some(self.ip)
    }

    fn heard(&self, has_agents: bool) {
        let mut stage = self.stage.lock();
        if *stage == Stage::Agent {
            return;
        }
        if let Some(agents) = has_agents.then(|| self.hall.agents.lock()).filter(|agents| agents.has_room(self.ip)) {
            self.seat.move_to(&agents);
            *stage = Stage::Agent;
        } else if std::mem::replace(&mut *stage, Stage::Caller) == Stage::Newcomer {
            self.seat.move_to(&self.hall.callers);
        } else {
            self.seat.renew();
        }
    }

    /// Credit that QUIC has given cannot be taken back, so a wide window is for good.
    fn widen(&self) -> bool {
        if self.wide_window.get().is_none()
            && let Ok(permit) = self.hall.wide_windows.clone().try_acquire_owned()
            && self.wide_window.set(permit).is_ok()
        {
            self.connection.set_receive_window(WIDE_WINDOW.into());
            self.connection.set_send_window(WIDE_WINDOW.into());
        }
        self.wide_window.get().is_some()
    }

    fn pulse(&self) -> Option<u64> {
        Some(self.connection.stats().udp_rx.datagrams)
    }

    fn is_deserted(&self) -> bool {
        self.is_local && LocalSocket(self.connection.remote_address()).is_deserted()
    }
}
