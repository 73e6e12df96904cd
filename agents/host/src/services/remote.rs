//! The caller's side: another agent's service, and the circuit to it.

use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;

use animesh_guard::BoxFuture;
use animesh_overlay::Stream;
use animesh_tunnel::http::{Client, Dial, Http2Limits, Io, Request, Response};
use animesh_tunnel::limits::IDLE_TIMEOUT;
use animesh_tunnel::mux::{Role, Session, Substream, UnreadBytes};
use animesh_wire::Hash;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::info::{FILES, ServiceInfo};
use super::wire::{PROTOCOL, read_answer, request};
use crate::calls::{reach, read_frame, resolve, write_frame};
use crate::card::Card;
use crate::context::HostContext;
use crate::error::HostError;
use crate::limits::{LISTING_WAIT, MAX_SERVICE_ANSWER, REACH_TIMEOUT};

/// One of our agents, and another whose whole key is pinned.
pub(super) struct Parties {
    pub cx: Arc<HostContext>,
    pub from: Card,
    pub to: Card,
    /// If it was a contact, it is called only while it is one.
    was_contact: bool,
}

impl Parties {
    pub(super) async fn resolve(cx: Arc<HostContext>, from: Card, to: &str) -> Result<Self, HostError> {
        // The directory has no names, so only an id is waited for.
        let is_id = to.contains(['-', ':']) || to.trim().parse::<Hash>().is_ok();
        let (deadline, mut changes) = (Instant::now() + LISTING_WAIT, cx.overlay.changes());
        let mut card = if is_id { None } else { cx.roster.resolve(from.name(), to)? };
        while is_id && card.is_none() {
            card = resolve(&cx, from.name(), to).await?;
            if card.is_none() && (Instant::now() >= deadline || timeout_at(deadline, changes.changed()).await.is_err())
            {
                break;
            }
        }
        let to = card.ok_or_else(|| {
            let (to, from) = (String::from_iter(to.chars().take(100)), from.name());
            HostError::UnknownRecipient(format!(
                "{to:?} is an unknown agent: neither a contact of {from} nor an id in the directory"
            ))
        })?;
        Ok(Self { was_contact: cx.roster.trusts(&from, to.identity()), cx, from, to })
    }

    fn may_call(&self) -> bool {
        let roster = &self.cx.roster;
        roster.by_identity(self.from.identity()).is_some()
            && (!self.was_contact || roster.trusts(&self.from, self.to.identity()))
    }

    fn distrusted(&self, kind: ErrorKind) -> io::Error {
        let (from, to) = (self.from.name(), self.to.name());
        let is_removed = self.cx.roster.by_identity(self.from.identity()).is_none();
        io::Error::new(
            kind,
            if is_removed { format!("{from} was removed") } else { format!("{to} is no longer a contact of {from}") },
        )
    }

    fn unreachable(&self, kind: ErrorKind, why: impl std::fmt::Display) -> io::Error {
        io::Error::new(kind, format!("{} cannot be reached: {why}", self.to.name()))
    }

    async fn in_time<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        timeout(REACH_TIMEOUT, work).await.unwrap_or_else(|_| Err(self.timed_out()))
    }

    fn timed_out(&self) -> io::Error {
        self.unreachable(ErrorKind::TimedOut, format_args!("its node has not answered within {REACH_TIMEOUT:?}"))
    }

    /// The services that we may call.
    pub(super) async fn list(&self) -> io::Result<Vec<ServiceInfo>> {
        Ok(self.in_time(self.ask(None)).await?.0)
    }

    async fn ask(&self, service: Option<&str>) -> io::Result<(Vec<ServiceInfo>, Stream)> {
        let (cx, to) = (&self.cx, self.to.identity());
        let agent = cx.roster.by_identity(self.from.identity()).filter(|_| self.may_call());
        let agent = agent.ok_or_else(|| self.distrusted(ErrorKind::PermissionDenied))?;
        let mut changes = cx.overlay.changes();
        let is_unlisted = || cx.roster.by_identity(to).is_none() && cx.overlay.of_identity(to).is_empty();
        let listed = async {
            if is_unlisted() {
                cx.overlay.find(&self.to.mxp_id().to_string()).await;
            }
            while is_unlisted() && changes.changed().await.is_ok() {}
        };
        _ = timeout(LISTING_WAIT, listed).await;
        let key = &agent.key;
        let talk = |mut stream: Stream| async move {
            let request = request(key, [cx.overlay.node_id(), stream.remote_id()], to, service);
            write_frame(&mut stream, &request).await?;
            let answer = read_frame(&mut stream, MAX_SERVICE_ANSWER)
                .await?
                .ok_or_else(|| io::Error::other("its node gave no answer"))?;
            Ok((read_answer(&answer)?, stream))
        };
        reach(cx, PROTOCOL, to, None, talk).await.map_err(|why| match why.kind() {
            ErrorKind::Unsupported => {
                self.unreachable(ErrorKind::Other, "its node runs a version without services, and must be upgraded")
            }
            _ => self.unreachable(ErrorKind::HostUnreachable, why),
        })
    }
}

struct Circuit {
    session: Session,
    has_path: watch::Receiver<bool>,
}

impl Circuit {
    /// Waits while it looks for a path, and says whether it can be used.
    async fn is_usable(&self) -> bool {
        let mut has_path = self.has_path.clone();
        tokio::select! {
            biased;
            found = has_path.wait_for(|&has_path| has_path) => found.is_ok() && !self.session.is_closed(),
            () = self.session.closed() => false,
        }
    }

    /// Ends once it has been without a path for [`REACH_TIMEOUT`].
    async fn lost(&self) {
        let mut has_path = self.has_path.clone();
        while has_path.wait_for(|&has_path| !has_path).await.is_ok() {
            match timeout(REACH_TIMEOUT, self.is_usable()).await {
                Ok(true) => {}
                Ok(false) => break,
                Err(_) => return,
            }
        }
        std::future::pending().await
    }
}

/// A service of another agent. Its connections share one circuit, which is opened again when it has ended.
///
/// Clones share it. It calls only the key that the agent had when this was made.
#[derive(Clone)]
pub struct RemoteService(pub(super) Arc<Remote>);

pub(super) struct Remote {
    pub parties: Arc<Parties>,
    pub name: String,
    unread: UnreadBytes,
    circuit: tokio::sync::Mutex<Option<Arc<Circuit>>>,
    info: Mutex<Option<ServiceInfo>>,
}

impl Remote {
    pub(super) fn new(parties: Parties, name: String, unread: UnreadBytes) -> Arc<Self> {
        Arc::new(Self { parties: parties.into(), name, unread, circuit: Default::default(), info: Mutex::default() })
    }

    pub(super) async fn check(&self) -> io::Result<()> {
        self.circuit().await.map(drop)
    }

    pub(super) async fn connect(&self) -> io::Result<Substream> {
        self.circuit().await?.session.open("")
    }

    async fn circuit(&self) -> io::Result<Arc<Circuit>> {
        let current = async {
            let mut slot = self.circuit.lock().await;
            match slot.clone() {
                Some(circuit) if circuit.is_usable().await => Ok(circuit),
                _ => Ok(slot.insert(Box::pin(self.open()).await?.into()).clone()),
            }
        };
        self.parties.in_time(current).await
    }

    async fn open(&self) -> io::Result<Circuit> {
        let (mut offered, stream) = self.parties.ask(Some(&self.name)).await?;
        let (from, to) = (self.parties.from.name(), self.parties.to.name());
        let info = offered.pop().filter(|info| info.name == self.name).ok_or_else(|| {
            let why = match &*self.name {
                FILES => format!("{to} is not receiving files, or not from {from}"),
                _ => format!("{to} has no such service, or does not allow {from} to call it"),
            };
            io::Error::new(ErrorKind::PermissionDenied, why)
        })?;
        *self.info.lock() = Some(info);
        let ((session, driver), has_path) = (Session::new(Role::Opener, self.unread.clone()), stream.has_path());
        let (parties, close, mut changes) = (self.parties.clone(), session.closer(), self.parties.cx.roster.changes());
        self.parties.cx.endpoint.spawn(async move {
            let mut running = pin!(driver.run(stream, IDLE_TIMEOUT, |_, _| {}));
            tokio::select! {
                _ = &mut running => return,
                () = async { while parties.may_call() && changes.changed().await.is_ok() {} } => {}
            }
            // This kind is final, so that a transfer does not resume.
            close(&parties.distrusted(ErrorKind::Other));
            running.await;
        });
        Ok(Circuit { session, has_path })
    }

    /// Sends a request on the connection of `client`.
    pub(super) async fn request(
        &self,
        client: &Client,
        host: &str,
        target: &str,
        request: Request,
    ) -> io::Result<Response> {
        let circuit = self.circuit().await?;
        tokio::select! {
            biased;
            response = client.send(self, host, target, request) => response,
            () = circuit.lost() => Err(self.parties.timed_out()),
        }
    }
}

impl Dial for Remote {
    fn dial(&self) -> BoxFuture<'_, io::Result<Box<dyn Io>>> {
        Box::pin(async { Ok(Box::new(self.connect().await?) as _) })
    }
}

impl RemoteService {
    /// The agent that offers it.
    pub fn agent(&self) -> &Card {
        &self.0.parties.to
    }

    /// What that agent last said of it.
    pub fn info(&self) -> ServiceInfo {
        self.0.info.lock().clone().expect("it has been opened")
    }

    /// Opens a connection, with no round trip. If the server is down, reading fails and says so.
    pub async fn connect(&self) -> io::Result<Substream> {
        self.0.connect().await
    }

    /// Sends one HTTP request, on a connection of its own, and gives the response with up to `limit` bytes of body.
    #[doc(hidden)]
    pub async fn fetch(&self, request: Request, limit: usize) -> io::Result<(Response, bytes::Bytes)> {
        if !self.info().kind.is_http() {
            return Err(io::Error::other(format!("{} is not an HTTP service", self.0.name)));
        }
        let (client, target) = (Client::new(Http2Limits::TRUSTED), request.uri().to_string());
        let mut response = self.0.request(&client, "localhost", &target, request).await?;
        let body = animesh_tunnel::http::collect(std::mem::take(response.body_mut()), limit).await?;
        Ok((response, body))
    }
}
