//! What the tools share: the agent, its node, and what is under way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use animesh_host::HostError;
use animesh_host::card::Card;
use animesh_host::roster::Roster;
use animesh_rpc::api::{CallResult, Method};
use animesh_rpc::{Client, Follower};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::{oneshot, watch};

use crate::config::Config;
use crate::error::Result;
use crate::reply::Truncated;

/// The node numbers the wishes of all its agents together, and begins again when it restarts, so the model is never
/// given those numbers: it gets ones of this process, which lead only to its own wishes.
pub struct Session {
    pub config: Config,
    pub truncated: Truncated,
    /// The pairing code that is out, if there is one.
    pub code: Mutex<Option<OpenCode>>,
    /// The last number given to a wish that the model asked, and the node's number for each that is pending.
    pub asked: Mutex<(u32, BTreeMap<u32, u32>)>,
    pub lease: tokio::sync::Mutex<Option<Lease>>,
    /// The last number given to a wish that came in.
    pub last_received: AtomicU32,
    /// The topics that the model reads, by name.
    pub topics: Mutex<BTreeMap<String, Arc<Follower>>>,
}

pub struct OpenCode {
    /// The new contact, or why there is none. The reason may quote the other side or the mailbox server.
    pub outcome: watch::Receiver<Option<Result<Card>>>,
    /// Dropping this withdraws the code.
    pub _wanted: oneshot::Sender<()>,
}

/// The right to answer the agent's wishes, at one run of the node.
#[derive(Clone)]
pub struct Lease {
    pub node: Client,
    pub session: u64,
    /// The node's number for each wish that has come. The channel closes when the lease is lost.
    pub wishes: watch::Receiver<BTreeMap<u32, u64>>,
}

impl Session {
    pub fn new(config: Config) -> Self {
        let (truncated, code, asked, lease, last_received, topics) = Default::default();
        Self { config, truncated, code, asked, lease, last_received, topics }
    }

    pub fn name(&self) -> String {
        self.config.name.clone()
    }

    /// Does what waits for the disk or the node, on a thread of its own. It is finished even if the call is cancelled.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Config) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let session = self.clone();
        tokio::task::spawn_blocking(move || work(&session.config)).await?
    }

    /// The node that is running now.
    pub async fn node(self: &Arc<Self>) -> Result<Client> {
        self.blocking(|config| config.node.client()).await
    }

    pub async fn call<M: Method<Response: DeserializeOwned>>(self: &Arc<Self>, request: M) -> Result<M::Response> {
        Ok(self.node().await?.try_call_async(request).await??)
    }

    /// The same, with the node's refusal kept apart.
    pub async fn try_call<M: Method<Response: DeserializeOwned>>(
        self: &Arc<Self>,
        request: M,
    ) -> Result<CallResult<M::Response>> {
        Ok(self.node().await?.try_call_async(request).await?)
    }

    /// Reads the agents' files, which needs no node.
    pub async fn roster<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Roster, &str) -> Result<T, HostError> + Send + 'static,
    ) -> Result<T> {
        self.blocking(|config| Ok(read(&Roster::open(Some(&config.dir))?, &config.name)?)).await
    }

    pub async fn card(self: &Arc<Self>) -> Result<Card> {
        self.roster(|roster, name| Ok(roster.get(name)?.card().clone())).await
    }

    /// The cards that this agent trusts, and not those of the node's other agents.
    pub async fn contacts(self: &Arc<Self>) -> Result<Vec<Card>> {
        self.roster(|roster, name| Ok(roster.contacts(name))).await
    }
}
