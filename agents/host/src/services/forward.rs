//! A local port whose connections go to another agent's service.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

use animesh_guard::{AllowedHosts, BoxFuture, Foreign, Listener, PendingLimiter};
use animesh_tunnel::http::{self, Client, Facing, Http2Limits, Request, Response, header};
use animesh_tunnel::target::limit_buffers;
use animesh_wire::Hash;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::info::ServiceKind;
use super::remote::RemoteService;
use super::service::{Counts, invalid};
use crate::error::HostError;
use crate::limits::{MAX_CONTACT_CONNECTIONS, MAX_SERVICES};

/// A forward, as its node sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ForwardStatus {
    /// Where it listens.
    pub listen: SocketAddr,
    /// The name of the agent that calls.
    pub agent: String,
    /// The Wish id of the agent that is called.
    pub to: String,
    /// The hash of that agent's key, which is pinned.
    pub key: Hash,
    /// The service's name.
    pub service: String,
    /// Its kind.
    pub kind: ServiceKind,
    /// Connections that are open.
    pub connections: u64,
    /// Connections since it began.
    pub total: u64,
    /// Why a connection or a request last failed.
    pub last_error: Option<String>,
}

/// A node's forwards, by their addresses.
#[derive(Default)]
pub(super) struct Forwards(Mutex<BTreeMap<SocketAddr, Arc<Port>>>);

pub(super) struct Port {
    address: SocketAddr,
    service: RemoteService,
    hosts: AllowedHosts,
    counts: Counts,
    pub last_error: watch::Sender<Option<String>>,
    is_closed: watch::Sender<bool>,
}

/// A local port that leads to a service. Dropping it closes the port and its connections.
#[must_use = "dropping it closes the port"]
pub struct Forward(pub(super) Option<Arc<Port>>);

impl Forward {
    pub(super) fn port(&self) -> &Arc<Port> {
        self.0.as_ref().expect("it is taken only as the handle goes")
    }

    /// Where it listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.port().address
    }

    /// What the RPC says of it.
    #[doc(hidden)]
    pub fn status(&self) -> ForwardStatus {
        self.port().status()
    }

    /// Leaves it open until the node stops, or it is closed by its address.
    #[doc(hidden)]
    pub fn detach(mut self) {
        self.0 = None;
    }
}

impl Drop for Forward {
    fn drop(&mut self) {
        self.0.iter().for_each(|port| _ = port.is_closed.send_replace(true));
    }
}

impl Forwards {
    pub(super) fn open(
        self: &Arc<Self>,
        service: RemoteService,
        address: SocketAddr,
        names: Vec<String>,
    ) -> Result<Forward, HostError> {
        let mut ports = self.0.lock();
        if ports.len() >= MAX_SERVICES {
            return Err(invalid(format!("a node has up to {MAX_SERVICES} forwards")));
        }
        let failed = |why: io::Error| {
            HostError::Service(io::Error::new(why.kind(), format!("cannot listen on {address}: {why}")))
        };
        let socket = Listener::bind(address).map_err(failed)?;
        let (address, hosts) = (socket.local_addr().map_err(failed)?, AllowedHosts::new(address.ip(), names));
        let (counts, last_error, is_closed) = Default::default();
        let port = Arc::new(Port { address, service, hosts, counts, last_error, is_closed });
        ports.insert(address, port.clone());
        let (this, running) = (self.clone(), port.clone());
        port.service.0.parties.cx.endpoint.spawn(async move {
            tokio::select! {
                () = running.closed() => {}
                () = running.accept(socket) => {}
            }
            this.0.lock().retain(|_, port| !*port.is_closed.borrow());
        });
        Ok(Forward(Some(port)))
    }

    pub(super) fn close(&self, address: SocketAddr) -> Result<ForwardStatus, HostError> {
        let port = self.0.lock().remove(&address).ok_or_else(|| invalid(format!("no forward listens on {address}")))?;
        port.is_closed.send_replace(true);
        Ok(port.status())
    }

    pub(super) fn statuses(&self) -> Vec<ForwardStatus> {
        self.0.lock().values().map(|port| port.status()).collect()
    }
}

impl Port {
    fn status(&self) -> ForwardStatus {
        let (parties, info, (connections, total)) = (&self.service.0.parties, self.service.info(), self.counts.get());
        ForwardStatus {
            listen: self.address,
            agent: parties.from.name().into(),
            to: parties.to.agent_id(),
            key: parties.to.identity(),
            service: info.name,
            kind: info.kind,
            connections,
            total,
            last_error: self.last_error.borrow().clone(),
        }
    }

    pub(super) async fn closed(&self) {
        _ = self.is_closed.subscribe().wait_for(|&is_closed| is_closed).await;
    }

    async fn accept(self: &Arc<Self>, socket: TcpListener) {
        // Its clients are the user's own, so none is evicted for another.
        let (mut listener, mut connections) =
            (Listener::new(socket, "forwarded", &PendingLimiter::new(1, 1)), JoinSet::new());
        loop {
            tokio::select! {
                (socket, _) = listener.accept(), if connections.len() < MAX_CONTACT_CONNECTIONS => {
                    connections.spawn(self.clone().serve(socket));
                }
                Some(_) = connections.join_next() => {}
            }
        }
    }

    async fn serve(self: Arc<Self>, socket: TcpStream) {
        limit_buffers(&socket);
        // The service may have been exposed again, as another kind.
        let (_open, reached) = (self.counts.count(), self.service.0.check().await);
        if self.service.info().kind.is_http() {
            let shared = Arc::new((self, Client::new(Http2Limits::TRUSTED), Mutex::new(reached.err())));
            let handler = move |request| -> BoxFuture<'static, _> {
                let shared = shared.clone();
                Box::pin(async move {
                    let (port, client, failure) = (&shared.0, &shared.1, shared.2.lock().take());
                    port.answer(client, failure, request).await.inspect_err(|why| port.report(why))
                })
            };
            return http::serve(Box::new(socket), Facing::Client, handler).await;
        }
        let outcome = match async {
            reached?;
            self.service.connect().await
        }
        .await
        {
            Ok(substream) => substream.splice_tcp(socket).await,
            Err(why) => socket.set_zero_linger().and(Err(why)),
        };
        // A reset by the client or the server is their own affair.
        if let Some(why) =
            outcome.err().filter(|why| !matches!(why.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe))
        {
            self.report(&why);
        }
    }

    async fn answer(&self, client: &Client, failure: Option<io::Error>, request: Request) -> io::Result<Response> {
        let host = http::host(&request).map_or_else(|| self.address.to_string(), str::to_owned);
        let origin = request.headers().get(header::ORIGIN).map(|value| value.to_str().unwrap_or_default());
        self.hosts.check(http::host(&request), origin).map_err(|foreign| {
            let why = match foreign {
                Foreign::Host => {
                    "foreign Host header: use the forward's address, or allow the name with `forward --host`"
                }
                Foreign::Origin => "foreign Origin header: other sites may not call this forward",
            };
            io::Error::new(ErrorKind::PermissionDenied, why)
        })?;
        failure.map_or(Ok(()), Err)?;
        let target = request.uri().path_and_query().map_or("/", |target| target.as_str()).to_owned();
        self.service.0.request(client, &host, &target, request).await
    }

    fn report(&self, why: &io::Error) {
        self.last_error.send_replace(Some(why.to_string()));
    }
}
