//! One exposed service: what answers it, and who may call it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use animesh_tunnel::http::{Exposed, Http2Limits, serve_exposed};
use animesh_tunnel::limits::RESPONSE_TIMEOUT;
use animesh_tunnel::mux::Substream;
use animesh_tunnel::target::{Address, HttpUrl};
use animesh_wire::Hash;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::info::{ServiceInfo, ServiceKind};
use crate::card::Card;
use crate::error::HostError;
use crate::limits::SKILLS_TIMEOUT;
use crate::roster::Roster;

/// Who may call a service, beside its own agent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// The agent's contacts.
    Contacts,
    /// Those of its contacts that have one of these identities.
    Only(Vec<Hash>),
    /// Any agent. The service is listed in the directory.
    Public,
}

/// A server to expose.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server(pub(super) Target);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Target {
    Http(Exposed),
    Tcp(Address),
}

pub(super) fn invalid(why: impl Into<String>) -> HostError {
    HostError::Service(io::Error::new(ErrorKind::InvalidInput, why.into()))
}

impl Server {
    /// The HTTP server at `http://HOST:PORT/PATH`. Callers reach only what is under that path.
    pub fn http(url: &str) -> Result<Self, HostError> {
        Ok(Self(Target::Http(Exposed { url: HttpUrl::parse(url).map_err(invalid)?, timeout: RESPONSE_TIMEOUT })))
    }

    /// The TCP server at `HOST:PORT`.
    pub fn tcp(address: &str) -> Result<Self, HostError> {
        Ok(Self(Target::Tcp(Address::parse(address).map_err(invalid)?)))
    }

    /// Sets how long an HTTP server has to begin a response, after which the caller gets 504. The default is ten minutes.
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        if let Target::Http(server) = &mut self.0 {
            server.timeout = timeout;
        }
        self
    }
}

pub(super) enum Backend {
    Server(Target),
    Program(mpsc::Sender<(Card, Substream)>),
}

/// A service, as its own node sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct ServiceStatus {
    /// The name of its agent.
    pub agent: String,
    /// That agent's Wish id.
    pub agent_id: String,
    /// Its MXP id, which outlasts a rotation.
    pub mxp_id: String,
    /// What its callers see.
    #[serde(flatten)]
    pub info: ServiceInfo,
    /// The server's URL or address.
    pub target: Option<String>,
    /// Whether anyone may call it.
    pub public: bool,
    /// The keys of the only contacts that may.
    pub allow: Option<Vec<Hash>>,
    /// Whether the node keeps it across restarts.
    pub kept: bool,
    /// Connections that are open.
    pub connections: u64,
    /// Connections since it was exposed, or the node started.
    pub total: u64,
}

/// Connections that are open, and those in all.
#[derive(Default)]
pub(super) struct Counts {
    open: Arc<()>,
    total: AtomicU64,
}

impl Counts {
    /// Counts a connection until the result is dropped.
    pub(super) fn count(&self) -> Arc<()> {
        self.total.fetch_add(1, Ordering::Relaxed);
        self.open.clone()
    }

    pub(super) fn get(&self) -> (u64, u64) {
        (Arc::strong_count(&self.open) as u64 - 1, self.total.load(Ordering::Relaxed))
    }
}

pub(super) struct Service {
    /// Its agent's card when it was exposed. The name and the identity stay.
    pub agent: Card,
    pub name: String,
    pub access: Access,
    pub backend: Backend,
    pub is_kept: bool,
    pub is_withdrawn: watch::Sender<bool>,
    info: Mutex<ServiceInfo>,
    counts: Counts,
}

impl Service {
    pub(super) fn new(agent: Card, name: String, access: Access, backend: Backend, is_kept: bool) -> Self {
        let kind = match backend {
            Backend::Server(Target::Http(_)) => ServiceKind::Http,
            Backend::Server(Target::Tcp(_)) => ServiceKind::Tcp,
            Backend::Program(_) => ServiceKind::Exec,
        };
        let (info, is_withdrawn, counts) =
            (ServiceInfo { name: name.clone(), kind, skills: Vec::new() }.into(), false, Counts::default());
        Self { agent, name, access, backend, is_kept, is_withdrawn: watch::Sender::new(is_withdrawn), info, counts }
    }

    pub(super) fn info(&self) -> ServiceInfo {
        self.info.lock().clone()
    }

    pub(super) fn admits(&self, caller: Hash, roster: &Roster) -> bool {
        match &self.access {
            Access::Public => true,
            Access::Only(keys) if !keys.contains(&caller) => caller == self.agent.identity(),
            Access::Only(_) | Access::Contacts => roster.trusts(&self.agent, caller),
        }
    }

    pub(super) async fn withdrawn(&self) {
        _ = self.is_withdrawn.subscribe().wait_for(|&is_withdrawn| is_withdrawn).await;
    }

    /// Reads an HTTP server's agent card, and says whether the server has answered.
    pub(super) async fn read_skills(&self) -> bool {
        let Backend::Server(Target::Http(server)) = &self.backend else { return true };
        let Ok(Ok(skills)) = timeout(SKILLS_TIMEOUT, server.skills()).await else { return false };
        let mut info = self.info.lock();
        info.kind = if skills.is_some() { ServiceKind::A2a } else { ServiceKind::Http };
        info.skills = skills.unwrap_or_default();
        true
    }

    pub(super) async fn serve(&self, caller: Card, limits: Http2Limits, substream: Substream) {
        substream.hold(self.counts.count());
        match &self.backend {
            Backend::Server(Target::Http(server)) => {
                serve_exposed(server.clone(), [caller.agent_id(), caller.identity().to_string()], limits, substream)
                    .await;
            }
            Backend::Server(Target::Tcp(address)) => match address.connect().await {
                Ok(socket) => _ = substream.splice_tcp(socket).await,
                Err(why) => substream.reset(&why),
            },
            Backend::Program(listener) => _ = listener.send((caller, substream)).await,
        }
    }

    pub(super) fn status(&self, roster: &Roster) -> ServiceStatus {
        let current = roster.by_identity(self.agent.identity());
        let (card, (connections, total)) = (current.as_ref().map_or(&self.agent, |it| it.card()), self.counts.get());
        ServiceStatus {
            agent: card.name().into(),
            agent_id: card.agent_id(),
            mxp_id: card.mxp_id().to_string(),
            info: self.info(),
            target: match &self.backend {
                Backend::Server(Target::Http(server)) => Some(server.url.to_string()),
                Backend::Server(Target::Tcp(address)) => Some(address.to_string()),
                Backend::Program(_) => None,
            },
            public: self.access == Access::Public,
            allow: if let Access::Only(keys) = &self.access { Some(keys.clone()) } else { None },
            kept: self.is_kept,
            connections,
            total,
        }
    }
}
