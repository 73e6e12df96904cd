//! The tables and bounds that all of a server's tasks share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::Budget;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{OnceCell, watch};
use tokio::time::timeout;

use super::clients::ClientLimits;
use super::connection::Connection;
use super::network::{Network, ProviderRecord, ServerId};
use super::outbox::HostedAgent;
use super::pending::{FrameBudget, InboundFrame};
use super::registry::Registry;
use crate::limits::{ANSWER_TIMEOUT, MAX_BYTES_PER_ADDRESS, MAX_DIALLED, MAX_QUEUES, MAX_UNFINISHED};
use crate::{Id, Identity, Refusal, Relay};

/// The pause before the first retry, which doubles up to the second figure.
pub(super) const BACKOFF: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(20)];

/// A connection, or in words why there is none.
pub(super) type Opened = Result<Arc<Connection>, String>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Server(ServerId),
    Address(Id, String),
}

/// What the tasks of a server share.
pub(super) struct State {
    pub(super) identity: Identity,
    pub(super) network: Option<Box<dyn Network>>,
    pub(super) hosted: RwLock<HashMap<Id, Arc<HostedAgent>>>,
    pub(super) registry: Mutex<Registry>,
    dialled: Mutex<HashMap<Target, Arc<OnceCell<Opened>>>>,
    /// Frames that wait for a route to another server, by recipient, each with its refusal should there be none.
    /// `for_route` bounds them. A recipient is here exactly while a task works for it.
    pub(super) waiting: Mutex<HashMap<Id, Vec<(InboundFrame, Refusal)>>>,
    pub(super) relays: watch::Sender<Vec<Relay>>,
    /// Tells the outboxes that there may be a new route to a recipient.
    pub(super) changed: watch::Sender<()>,
    pub(super) clients: ClientLimits,
    /// The bytes of frames that are being read.
    pub(super) unfinished: Budget,
    /// Those of frames that wait for a commit.
    pub(super) for_disk: FrameBudget,
    /// Those of frames that wait for a route to another server.
    pub(super) for_route: FrameBudget,
    /// Those in the connections' queues.
    pub(super) queues: Budget,
    pub(super) is_stopped: watch::Sender<bool>,
}

impl State {
    pub(super) fn new(identity: Identity, network: Option<Box<dyn Network>>) -> Self {
        Self {
            identity,
            network,
            hosted: RwLock::default(),
            registry: Mutex::new(Registry::new()),
            dialled: Mutex::default(),
            waiting: Mutex::default(),
            relays: watch::Sender::new(Vec::new()),
            changed: watch::Sender::new(()),
            clients: ClientLimits::new(),
            unfinished: Budget::new(MAX_UNFINISHED, MAX_BYTES_PER_ADDRESS),
            for_disk: FrameBudget::default(),
            for_route: FrameBudget::default(),
            queues: Budget::new(MAX_QUEUES, MAX_BYTES_PER_ADDRESS),
            is_stopped: watch::Sender::new(false),
        }
    }

    pub(super) fn hosted(&self, id: &Id) -> Option<Arc<HostedAgent>> {
        self.hosted.read().get(id).cloned()
    }

    pub(super) fn providers(&self, id: &Id) -> Vec<ProviderRecord> {
        self.network.as_ref().map_or_else(Vec::new, |network| network.sightings(id))
    }

    /// The connection that gets the frames for `id`. A HELLO alone may be a replay, so it yields to the directory.
    pub(super) fn client(&self, id: &Id) -> Option<Arc<Connection>> {
        let (conn, is_proven) = self.registry.lock().holder(id)?;
        (is_proven || self.providers(id).is_empty()).then_some(conn)
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(until(self.is_stopped.subscribe(), task));
    }

    pub(super) fn spawn_for(&self, hosted: &HostedAgent, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn(until(hosted.is_gone.subscribe(), task));
    }

    /// The open connection to `target`, or the outcome of one attempt that all who ask meanwhile share.
    pub(super) async fn dial(&self, target: Target, open: impl Future<Output = Opened>) -> Opened {
        // Each agent keeps a connection to each relay, and those must not take the room of mail.
        let agents = self.hosted.read().len();
        let most = MAX_DIALLED + agents * self.relays.borrow().len();
        let is_alive = |cell: &Arc<OnceCell<Opened>>| match cell.get() {
            Some(opened) => opened.as_ref().is_ok_and(|conn| conn.is_open()),
            None => Arc::strong_count(cell) > 1,
        };
        let cell = {
            let mut cells = self.dialled.lock();
            if !cells.get(&target).is_some_and(is_alive) {
                cells.retain(|_, cell| is_alive(cell));
                if cells.len() >= most {
                    return Err(format!("{most} connections are open already"));
                }
            }
            cells.entry(target).or_default().clone()
        };
        let in_time = async { timeout(ANSWER_TIMEOUT, open).await.unwrap_or_else(|_| Err("no answer".into())) };
        cell.get_or_init(|| in_time).await.clone()
    }

    /// The relays in the record of the hosted agent `id`.
    pub(super) fn relay_addrs(&self, id: &Id) -> Vec<String> {
        let is_listed = self.hosted(id).is_some_and(|hosted| hosted.agent.is_listed);
        let relays = self.relays.borrow();
        let firsts = relays.iter().filter(|_| is_listed).filter_map(|relay| relay.addrs.first());
        firsts.map(|addr| addr.as_relay().to_string()).collect()
    }

    pub(super) fn list(&self, id: &Id, proof: Option<Vec<u8>>) {
        if let Some(network) = &self.network {
            network.list(id, proof);
        }
    }

    pub(super) fn directory_changed(&self) {
        self.changed.send_replace(());
    }
}

async fn until(mut is_over: watch::Receiver<bool>, task: impl Future<Output = ()>) {
    tokio::select! {
        biased;
        _ = is_over.wait_for(|&is_over| is_over) => {}
        () = task => {}
    }
}

/// The pause after this many failures in a row, with jitter so that many who failed together do not return together.
pub(super) fn backoff(failures: u32) -> Duration {
    let [first, longest] = BACKOFF;
    first.saturating_mul(2u32.saturating_pow(failures)).min(longest).mul_f64(rand::random_range(0.5..1.0))
}
