//! The tables and bounds that all of a station's tasks share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::Budget;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{OnceCell, watch};
use tokio::time::timeout;

use super::link::Link;
use super::network::{Network, Place, Sighting};
use super::outbox::Hosted;
use super::pending::{InHand, Pool};
use super::port::Hall;
use super::registry::Registry;
use crate::limits::{ANSWER_TIMEOUT, MAX_BYTES_PER_ADDRESS, MAX_DIALLED, MAX_QUEUES, MAX_UNFINISHED};
use crate::{Id, Identity, Refusal, Relay};

/// The pause before the first retry, which doubles up to the second figure.
pub(super) const BACKOFF: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(20)];

/// A link, or in words why there is none.
pub(super) type Opened = Result<Arc<Link>, String>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Station(Place),
    Address(Id, String),
}

#[derive(Default)]
struct Dialled(Mutex<HashMap<Target, Arc<OnceCell<Opened>>>>);

impl Dialled {
    /// The open link to `target`, or the outcome of one attempt that all who ask meanwhile share.
    async fn get(&self, target: Target, most: usize, open: impl Future<Output = Opened>) -> Opened {
        let is_alive = |cell: &Arc<OnceCell<Opened>>| match cell.get() {
            Some(opened) => opened.as_ref().is_ok_and(|link| link.is_open()),
            None => Arc::strong_count(cell) > 1,
        };
        let cell = {
            let mut cells = self.0.lock();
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
}

/// What the tasks of a station share.
pub(super) struct State {
    pub(super) identity: Identity,
    pub(super) network: Option<Box<dyn Network>>,
    pub(super) hosted: RwLock<HashMap<Id, Arc<Hosted>>>,
    pub(super) registry: Mutex<Registry>,
    dialled: Dialled,
    /// Frames that wait for a way to another station, by recipient, each with its refusal should there be none.
    /// `for_route` bounds them. A recipient is here exactly while a task works for it.
    pub(super) waiting: Mutex<HashMap<Id, Vec<(InHand, Refusal)>>>,
    pub(super) relays: watch::Sender<Vec<Relay>>,
    /// Tells the outboxes that there may be a new way to someone.
    pub(super) news: watch::Sender<()>,
    pub(super) hall: Hall,
    /// The bytes of frames that are being read.
    pub(super) unfinished: Budget,
    /// Those of frames that wait for a commit.
    pub(super) for_disk: Pool,
    /// Those of frames that wait for a way to another station.
    pub(super) for_route: Pool,
    /// Those in the links' queues.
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
            dialled: Dialled::default(),
            waiting: Mutex::default(),
            relays: watch::Sender::new(Vec::new()),
            news: watch::Sender::new(()),
            hall: Hall::new(),
            unfinished: Budget::new(MAX_UNFINISHED, MAX_BYTES_PER_ADDRESS),
            for_disk: Pool::default(),
            for_route: Pool::default(),
            queues: Budget::new(MAX_QUEUES, MAX_BYTES_PER_ADDRESS),
            is_stopped: watch::Sender::new(false),
        }
    }

    pub(super) fn hosted(&self, id: &Id) -> Option<Arc<Hosted>> {
        self.hosted.read().get(id).cloned()
    }

    pub(super) fn sightings(&self, id: &Id) -> Vec<Sighting> {
        self.network.as_ref().map_or_else(Vec::new, |network| network.sightings(id))
    }

    /// The connection that gets the frames for `id`. A HELLO alone may be a replay, so it yields to the directory.
    pub(super) fn client(&self, id: &Id) -> Option<Arc<Link>> {
        let (link, is_proven) = self.registry.lock().holder(id)?;
        (is_proven || self.sightings(id).is_empty()).then_some(link)
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(until(self.is_stopped.subscribe(), task));
    }

    pub(super) fn spawn_for(&self, hosted: &Hosted, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn(until(hosted.is_gone.subscribe(), task));
    }

    /// Each agent keeps a connection to each relay, and those must not take the room of mail.
    pub(super) async fn dial(&self, target: Target, open: impl Future<Output = Opened>) -> Opened {
        let agents = self.hosted.read().len();
        let most = MAX_DIALLED + agents * self.relays.borrow().len();
        self.dialled.get(target, most, open).await
    }

    /// The relays in the record of the hosted agent `id`.
    pub(super) fn relay_addrs(&self, id: &Id) -> Vec<String> {
        let is_listed = self.hosted(id).is_some_and(|hosted| hosted.agent.is_listed);
        let relays = self.relays.borrow();
        let firsts = relays.iter().filter(|_| is_listed).filter_map(|relay| relay.addrs.first());
        firsts.map(|addr| addr.as_relay().to_string()).collect()
    }

    pub(super) fn directory_changed(&self) {
        self.news.send_replace(());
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
