//! A station: a relay for its clients, and the home of hosted agents.
//!
//! There is no central task. Each connection's task ([`serve`]) checks its own frames and acts on them ([`handle`]),
//! with the tables ([`registry`]) locked only for a lookup. No connection ever waits for another.

mod addrs;
mod dial;
mod forward;
mod handle;
mod link;
mod outbox;
mod port;
mod registry;
mod serve;

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use animesh_guard::Budget;
use parking_lot::{Mutex, RwLock};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;

use self::link::{Kind, Link};
use self::outbox::Outbox;
use self::registry::Registry;
use crate::limits::{MAX_BYTES_PER_ADDRESS, MAX_QUEUES, MAX_RELAYS, MAX_UNFINISHED};
use crate::{Draft, Id, Identity, MailError, Mailbox, Receipt, Relay};

/// The pause before the first retry, which doubles up to the second figure.
const BACKOFF: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(20)];

/// A byte stream that carries frames.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

/// Work that a [`Network`] does for a station.
pub type Task<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Another station of a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place(pub [u8; 32]);

/// A directory's word that an id is at a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// Where.
    pub place: Place,
    /// When that was last said. A change makes the outbox retry at once.
    pub issued: u64,
}

/// What joins stations: a directory, and streams between them. No method may call back into the station.
///
/// Its owner also calls [`Station::serve_station`] and [`Station::directory_changed`].
pub trait Network: Send + Sync + 'static {
    /// This station's name in [`presence`](crate::presence) proofs.
    fn name(&self) -> String;
    /// The other stations that are known to reach `id`, the likeliest first.
    fn sightings(&self, id: &Id) -> Vec<Sighting>;
    /// Asks around for `id`, and ends when it is sighted or that is unlikely.
    fn search(&self, id: &Id) -> Task<()>;
    /// Opens a stream to another station.
    fn open(&self, place: Place) -> Task<io::Result<Box<dyn Stream>>>;
    /// Lists a client by its proof, or with `None` takes it out.
    fn list(&self, id: &Id, proof: Option<Vec<u8>>);
    /// The IP addresses and DNS names by which this machine is reached from outside its NAT, the best first.
    fn external_hosts(&self) -> Vec<String> {
        Vec::new()
    }
}

/// An agent for a station to host.
#[derive(Clone)]
pub struct Agent {
    /// Its key.
    pub identity: Identity,
    /// Its mail.
    pub mailbox: Mailbox,
    /// Whether PEERS tells of it, and it registers at relays.
    pub is_listed: bool,
}

struct Hosted {
    agent: Agent,
    outbox: Outbox,
    is_gone: watch::Sender<bool>,
}

/// A MoltComm node. Clones share it, and it runs until [`Station::stop`].
#[derive(Clone)]
pub struct Station(Arc<Shared>);

struct Shared {
    identity: Identity,
    network: Option<Box<dyn Network>>,
    hosted: RwLock<HashMap<Id, Arc<Hosted>>>,
    registry: Mutex<Registry>,
    dialled: dial::Dialled,
    waiting: forward::Waiting,
    relays: watch::Sender<Vec<Relay>>,
    /// Tells the outboxes that there may be a new way to someone.
    news: watch::Sender<()>,
    hall: port::Hall,
    /// The bytes of frames that are being read.
    unfinished: Budget,
    /// Those of frames that wait for a commit.
    for_disk: serve::Pool,
    /// Those of frames that wait for a way to another station.
    for_route: serve::Pool,
    /// Those in the links' queues.
    queues: Budget,
    is_stopped: watch::Sender<bool>,
}

impl Station {
    /// A station that answers as `identity`. Its other methods must be called within a Tokio runtime.
    pub fn new(identity: Identity, network: Option<Box<dyn Network>>) -> Self {
        Self(Arc::new(Shared {
            identity,
            network,
            hosted: RwLock::default(),
            registry: Mutex::new(Registry::new()),
            dialled: dial::Dialled::default(),
            waiting: forward::Waiting::default(),
            relays: watch::Sender::new(Vec::new()),
            news: watch::Sender::new(()),
            hall: port::Hall::new(),
            unfinished: Budget::new(MAX_UNFINISHED, MAX_BYTES_PER_ADDRESS),
            for_disk: serve::Pool::default(),
            for_route: serve::Pool::default(),
            queues: Budget::new(MAX_QUEUES, MAX_BYTES_PER_ADDRESS),
            is_stopped: watch::Sender::new(false),
        }))
    }

    /// The identity with which it answers HELLO and signs its errors.
    pub fn identity(&self) -> &Identity {
        &self.0.identity
    }

    /// Hosts exactly these agents from now on. Each new one's outbox is taken up where it was left.
    pub fn host(&self, agents: Vec<Agent>) {
        let mut hosted = self.0.hosted.write();
        if *self.0.is_stopped.borrow() {
            return;
        }
        let mut before = std::mem::take(&mut *hosted);
        for agent in agents {
            let id = agent.identity.id().clone();
            hosted.insert(id.clone(), before.remove(&id).unwrap_or_else(|| self.take_in(agent)));
        }
        before.values().for_each(|gone| _ = gone.is_gone.send_replace(true));
        before.retain(|_, gone| !hosted.values().any(|kept| kept.agent.mailbox.is(&gone.agent.mailbox)));
        drop(hosted);
        before.values().for_each(|gone| gone.agent.mailbox.close());
        self.directory_changed();
    }

    fn take_in(&self, agent: Agent) -> Arc<Hosted> {
        let hosted = Arc::new(Hosted { agent, outbox: Outbox::default(), is_gone: watch::Sender::new(false) });
        self.spawn_for(&hosted, self.clone().sort_outbox(hosted.clone()));
        if hosted.agent.is_listed {
            self.spawn_for(&hosted, self.clone().keep_relays(hosted.clone()));
        }
        hosted
    }

    /// Sets the relays at which listed agents stay registered. The first [`MAX_RELAYS`] count.
    pub fn set_relays(&self, mut relays: Vec<Relay>) {
        relays.truncate(MAX_RELAYS);
        self.0.relays.send_if_modified(|held| std::mem::replace(held, relays) != *held);
    }

    /// Puts a message in the outbox of the hosted agent `from`. Once this returns, it is on disk and will be retried.
    pub async fn send(&self, from: &Id, draft: Draft) -> Result<Receipt, MailError> {
        self.post(self.hosted(from).ok_or(MailError::Closed)?, draft).await
    }

    /// What became of the message `id`, after waiting up to `wait` for its end. `None` if `from` sent no such message.
    pub async fn receipt(&self, from: &Id, id: &str, wait: Duration) -> Result<Option<Receipt>, MailError> {
        self.hosted(from).ok_or(MailError::Closed)?.receipt(id, wait).await
    }

    /// Serves a stream that another station of the network has opened.
    pub fn serve_station(&self, stream: impl Stream, place: Place) {
        self.spawn(self.attach(Kind::Station(place), stream).1);
    }

    /// Says that the network's directory has changed, so that mail for whoever has returned is retried at once.
    pub fn directory_changed(&self) {
        self.0.news.send_replace(());
    }

    /// Ends every connection and task, and closes the mailboxes.
    pub fn stop(&self) {
        self.0.is_stopped.send_replace(true);
        let hosted = std::mem::take(&mut *self.0.hosted.write());
        hosted.values().for_each(|hosted| hosted.agent.mailbox.close());
    }

    fn hosted(&self, id: &Id) -> Option<Arc<Hosted>> {
        self.0.hosted.read().get(id).cloned()
    }

    fn sightings(&self, id: &Id) -> Vec<Sighting> {
        self.0.network.as_ref().map_or_else(Vec::new, |network| network.sightings(id))
    }

    /// The connection that gets the frames for `id`. A HELLO alone may be a replay, so it yields to the directory.
    fn client(&self, id: &Id) -> Option<Arc<Link>> {
        let (link, is_proven) = self.0.registry.lock().holder(id)?;
        (is_proven || self.sightings(id).is_empty()).then_some(link)
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(until(self.0.is_stopped.subscribe(), task));
    }

    fn spawn_for(&self, hosted: &Hosted, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn(until(hosted.is_gone.subscribe(), task));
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
fn backoff(failures: u32) -> Duration {
    let [first, longest] = BACKOFF;
    first.saturating_mul(2u32.saturating_pow(failures)).min(longest).mul_f64(rand::random_range(0.5..1.0))
}
