//! A node's sockets and all the connections on them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use animesh_wire::{Bye, ByeCode, PeerAddr};
use tokio::time::timeout;

use crate::local::LocalNode;
use crate::{DialError, Handler, ListenError, NetConfig, Peer, PendingConnections, Traffic, accept, dial};

/// How long a shutdown waits for peers to take their BYE. Releasing the sockets fits in the rest of a second.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(600);

/// A node's listeners and connections. Clones share it; when the last is dropped, every connection is closed.
#[derive(Clone)]
pub struct Net(Arc<Owner>);

/// Tasks hold the [`LocalNode`] too, so it takes a second count to notice that the user has let go.
struct Owner(Arc<LocalNode>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.stop(&Bye::new(ByeCode::NORMAL, "shutting down"));
    }
}

impl Net {
    /// Opens the sockets, on the current Tokio runtime. Nobody is answered until [`Net::serve`].
    pub fn bind(config: NetConfig) -> Result<Self, ListenError> {
        Ok(Self(Arc::new(Owner(Arc::new(LocalNode::bind(config)?)))))
    }

    fn local(&self) -> &Arc<LocalNode> {
        &self.0.0
    }

    /// Where we listen, in the order of the configuration, with real ports and without our node id.
    pub fn listen_addrs(&self) -> &[PeerAddr] {
        self.local().sockets.addrs()
    }

    /// Starts to answer, and tells `handler` of all that follows. Call it once, before any dial.
    pub fn serve(&self, handler: Arc<dyn Handler>) {
        self.local().set_handler(handler);
        accept::start(self.local());
    }

    /// Connects to one node by whichever of its addresses answers first. Names are looked up now.
    ///
    /// [`Handler::connected`] has been called when this returns a peer. Dropping the future abandons the dial.
    pub async fn dial(&self, addrs: Vec<PeerAddr>) -> Result<Peer, DialError> {
        self.dial_filtered(addrs, |_| true).await
    }

    /// Like [`Net::dial`], but sends nothing to an IP address, given or looked up, that is not `allowed`.
    pub async fn dial_filtered(
        &self,
        addrs: Vec<PeerAddr>,
        allowed: impl Fn(IpAddr) -> bool + Send + Sync,
    ) -> Result<Peer, DialError> {
        dial::dial(self.local(), addrs, &allowed).await
    }

    /// Checks that any node could reach `addr`: dials from a fresh socket, has the node there prove its id, and
    /// hangs up. Neither side's handler hears of a connection.
    pub async fn probe(&self, addr: PeerAddr) -> Result<(), DialError> {
        dial::probe(self.local(), addr).await
    }

    /// Sends a few one-byte datagrams from the QUIC socket, so that our NAT lets `target` in.
    pub fn punch(&self, target: SocketAddr) {
        self.local().sockets.punch(target);
    }

    /// What has crossed all connections, past and present.
    pub fn traffic(&self) -> Traffic {
        self.local().meter.read()
    }

    /// What inbound connections have cost before they were READY.
    pub fn pending_connections(&self) -> PendingConnections {
        self.local().admission.report()
    }

    /// Says `bye` to every peer and frees the ports, within a second. The handler is let go.
    pub async fn shutdown(&self, bye: Bye) {
        let local = self.local();
        local.stop(&bye);
        let _ = timeout(SHUTDOWN_GRACE, local.tasks_ended()).await;
        local.sockets.release().await;
    }
}
