//! One agent as Wish sees it: whom it trusts and blocks, and how it is being served.
//!
//! The blocklist and the keys that were trusted without a card are kept in the agent's folder. Nothing else is.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use animesh_guard::files::json;
use animesh_guard::files::stored::{self as files, FileError, Secrecy, write_atomically};
use animesh_p2p::Handle;
use animesh_wish::{
    Agent, Asker, Blocklist, BlocklistError, Contact, Conversation, Decline, Handler, Identity, Knock, Policy,
    PublicKey, WishQueue, Work,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tracing::warn;

use crate::card::Card;
use crate::error::HostError;
use crate::limits::MAX_BARE_KEYS;
use crate::roster::{HostedAgent, Roster};

const BLOCKLIST: &str = "blocklist.msgpack";
const KEYRING: &str = "wish-keys.json";

/// How an agent is being served.
pub(super) enum Consumer {
    /// By a handler in this process.
    Handler(Arc<dyn Handler>),
    /// By a program that polls the queue, and renews its lease by doing so. Its registrations at rendezvous servers
    /// last until the sender is dropped.
    Queue { lease: Duration, review: bool, _registrations: watch::Sender<()> },
}

#[derive(Default)]
struct State {
    policy: Policy,
    keys: Vec<Contact>,
    /// The session's number, and who serves in it.
    session: Option<(u64, Consumer)>,
}

/// Gives each wish to the session's handler, or else to the queue.
struct Dispatch(Arc<Mutex<State>>, Arc<WishQueue>);

impl Dispatch {
    fn current(&self) -> Arc<dyn Handler> {
        match &self.0.lock().session {
            Some((_, Consumer::Handler(handler))) => handler.clone(),
            _ => self.1.clone(),
        }
    }
}

impl Handler for Dispatch {
    fn welcome(&self, asker: &Asker, knock: &Knock) -> Result<(), Decline> {
        self.current().welcome(asker, knock)
    }

    fn handle(self: Arc<Self>, conversation: Conversation) -> Work {
        self.current().handle(conversation)
    }
}

#[derive(Serialize, Deserialize)]
struct Keyring {
    version: u32,
    keys: Vec<Contact>,
}

/// An agent of the roster, as Wish sees it.
pub struct WishAgent {
    /// Its key and its blocklist.
    pub agent: Arc<Agent>,
    /// Where its wishes wait for a program that serves it over RPC.
    pub queue: Arc<WishQueue>,
    roster: Arc<Roster>,
    numbers: Arc<AtomicU64>,
    state: Arc<Mutex<State>>,
    /// The blocklist as it is on disk. Held while either file is written.
    saved: Mutex<Blocklist>,
}

pub(super) fn contact_of(card: &Card) -> Contact {
    Contact::named(card.name(), PublicKey(card.x25519())).expect("a card's name is fit for Wish")
}

fn contacts(roster: &Roster, name: &str, keys: &[Contact]) -> Vec<Contact> {
    roster.contacts(name).iter().map(contact_of).chain(keys.iter().cloned()).collect()
}

impl WishAgent {
    pub(super) fn open(
        of: &HostedAgent,
        roster: &Arc<Roster>,
        numbers: &Arc<AtomicU64>,
        endpoint: &Handle,
    ) -> Result<Arc<Self>, HostError> {
        let name = of.card().name().to_owned();
        let identity = Identity::new(&name, &of.key.x25519_secret()).expect("a card's name is fit for Wish");
        let (blocklist, keys) = read_files(roster, &name)?;
        let state = State { keys, ..State::default() };
        let (state, queue) = (Arc::new(Mutex::new(state)), Arc::new(WishQueue::new(numbers.clone())));
        let (current, cards) = (state.clone(), roster.clone());
        let policy = move || {
            let state = current.lock();
            let mut policy = state.policy.clone();
            policy.contacts.extend(contacts(&cards, &name, &state.keys));
            policy
        };
        let agent = Agent::new(identity, policy, Arc::new(Dispatch(state.clone(), queue.clone())));
        agent.blocklist().send_replace(blocklist.clone());
        let (roster, numbers, changes) = (roster.clone(), numbers.clone(), agent.blocklist().subscribe());
        let agent = Arc::new(Self { agent, queue, roster, numbers, state, saved: Mutex::new(blocklist) });
        endpoint.spawn(save_blocklist_on_change(endpoint.clone(), Arc::downgrade(&agent), changes));
        Ok(agent)
    }

    /// Its id and key.
    pub fn me(&self) -> &Contact {
        self.agent.identity().contact()
    }

    /// Its contacts: those with cards, and then bare keys.
    pub fn contacts(&self) -> Vec<Contact> {
        contacts(&self.roster, self.me().name(), &self.keys())
    }

    /// The keys without cards that it trusts.
    pub fn keys(&self) -> Vec<Contact> {
        self.state.lock().keys.clone()
    }

    /// Puts `key` in the place of any bare key that has this id, or only takes that away.
    pub fn set_key(&self, id: &str, key: Option<Contact>) -> Result<(), String> {
        let (_exclusive, mut keys) = (self.saved.lock(), self.keys());
        let before = keys.len();
        keys.retain(|held| held.id() != id);
        match key {
            None if keys.len() == before => return Err(format!("{} holds no bare key of {id:?}", self.me().name())),
            Some(_) if keys.len() == MAX_BARE_KEYS => {
                return Err(format!("an agent holds up to {MAX_BARE_KEYS} bare keys"));
            }
            key => keys.extend(key),
        }
        let file = Keyring { version: 1, keys };
        self.write(KEYRING, &json::encode_checked(&file)).map_err(|error| error.to_string())?;
        self.state.lock().keys = file.keys;
        Ok(())
    }

    /// Writes the blocklist, if it has changed.
    pub fn save_blocklist(&self) -> Result<(), HostError> {
        let mut saved = self.saved.lock();
        let current = self.agent.blocklist().borrow().clone();
        if current.entries() != saved.entries() {
            self.write(BLOCKLIST, &current.to_bytes())?;
            *saved = current;
        }
        Ok(())
    }

    fn write(&self, file: &str, content: &[u8]) -> Result<(), FileError> {
        let dir = self.roster.dir_of(self.me().name());
        dir.map_or(Ok(()), |dir| write_atomically(&dir.join(file), content, Secrecy::Secret))
    }

    /// The number of the session in which it is being served.
    pub fn session(&self) -> Option<u64> {
        self.state.lock().session.as_ref().map(|(number, _)| *number)
    }

    /// The program that polls its queue is there for `wait`, and for its lease after that.
    pub fn renew_lease(&self, wait: Duration) {
        if let Some((_, Consumer::Queue { lease, .. })) = self.state.lock().session {
            self.queue.extend_lease(wait + lease);
        }
    }

    /// Starts a session in place of any other, and gives its number.
    pub(super) fn serve(&self, policy: Policy, consumer: Consumer) -> u64 {
        let number = self.numbers.fetch_add(1, Ordering::Relaxed);
        let mut state = self.state.lock();
        self.queue.reset(matches!(consumer, Consumer::Queue { review: true, .. }));
        if let Consumer::Queue { lease, .. } = consumer {
            self.queue.extend_lease(lease);
        }
        state.policy = policy;
        // A handler is its user's code, so it is dropped outside the lock.
        let _replaced = state.session.replace((number, consumer));
        drop(state);
        number
    }

    /// Ends the session with this number, or whichever there is.
    pub fn stop(&self, session: Option<u64>) {
        let mut state = self.state.lock();
        let ended = state.session.take_if(|(number, _)| session.is_none_or(|session| session == *number));
        if ended.is_some() {
            self.queue.reset(false);
        }
        drop(state);
    }
}

/// Serves an agent's wishes until it is dropped. Wishes that its handler has begun are still finished.
#[must_use = "the agent stops taking wishes when this is dropped"]
pub struct WishServer(Arc<WishAgent>, u64);

impl WishServer {
    pub(crate) fn start(agent: Arc<WishAgent>, policy: Policy, handler: Arc<dyn Handler>) -> Self {
        let session = agent.serve(policy, Consumer::Handler(handler));
        Self(agent, session)
    }
}

impl Drop for WishServer {
    fn drop(&mut self) {
        self.0.stop(Some(self.1));
    }
}

/// The blocklist and the bare keys of the agent `name`.
pub(super) fn read_files(roster: &Roster, name: &str) -> Result<(Blocklist, Vec<Contact>), HostError> {
    let Some(dir) = roster.dir_of(name) else { return Ok(Default::default()) };
    let keys = files::read_versioned(&dir.join(KEYRING))?.map_or(Vec::new(), |file: Keyring| file.keys);
    Ok((read_blocklist(dir.join(BLOCKLIST))?, keys))
}

fn read_blocklist(path: PathBuf) -> Result<Blocklist, FileError> {
    let Some(content) = files::read(&path)? else { return Ok(Blocklist::default()) };
    Blocklist::from_bytes(&content).map_err(|error| match error {
        BlocklistError::Version(found) => {
            FileError::NewerVersion { path, found: found.try_into().unwrap_or(u32::MAX), known: 1 }
        }
        _ => FileError::Damaged(path),
    })
}

/// Saves automatic blocks, at most once a second however many keys an attacker uses.
async fn save_blocklist_on_change(endpoint: Handle, agent: Weak<WishAgent>, mut changes: watch::Receiver<Blocklist>) {
    while changes.changed().await.is_ok()
        && let Some(agent) = agent.upgrade()
    {
        save_blocklist(&endpoint, agent).await;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

pub(super) async fn save_blocklist(endpoint: &Handle, agent: Arc<WishAgent>) {
    if let Ok(Err(error)) = endpoint.0.tasks.blocking(move || agent.save_blocklist()).await {
        warn!("a block holds only until the node stops: {error}");
    }
}
