//! One agent as Wish sees it: whom it trusts and blocks, and the terms on which it is being served.
//!
//! The blocklist and the keys that were trusted without a card are kept in the agent's folder. Nothing else is.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use animesh_guard::files::json;
use animesh_wish::limits::REVIEW_TIME;
use animesh_wish::{Agent, Blocklist, BlocklistError, Contact, Desk, Identity, Policy, Url, rendezvous};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tracing::{info, warn};

use super::contact_of;
use crate::AgentHost;
use crate::error::HostError;
use crate::limits::{MAX_BARE_KEYS, MAX_RENDEZVOUS, MAX_WISH_TIME};
use crate::roster::{self, Roster};
use animesh_guard::files::stored::{self as files, FileError, Secrecy, write_atomically};

const BLOCKLIST: &str = "blocklist.msgpack";
const KEYRING: &str = "wish-keys.json";

/// The `options` of `wish.serve`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct ServeOptions {
    pub strangers: bool,
    pub wishp: bool,
    pub wishp_from: Vec<String>,
    pub review: bool,
    pub jobs: Option<u16>,
    pub timeout: Option<f64>,
    pub decide_within: Option<f64>,
    pub lease: Option<f64>,
    pub rendezvous: Vec<String>,
}

/// A parameter in seconds.
pub(super) fn seconds(name: &str, given: Option<f64>) -> Result<Option<Duration>, String> {
    match given {
        Some(time) if time <= 0.0 || time > MAX_WISH_TIME.as_secs_f64() => {
            Err(format!("`{name}` is above 0 and up to {} seconds", MAX_WISH_TIME.as_secs()))
        }
        _ => Ok(given.map(Duration::from_secs_f64)),
    }
}

#[derive(Default)]
struct Terms {
    policy: Policy,
    keys: Vec<Contact>,
    lease: Duration,
    session: Option<u64>,
    /// Registrations last until this is dropped.
    registrations: Option<watch::Sender<()>>,
}

#[derive(Serialize, Deserialize)]
struct Keyring {
    version: u32,
    keys: Vec<Contact>,
}

pub struct Host {
    pub agent: Arc<Agent>,
    pub desk: Arc<Desk>,
    roster: Arc<Roster>,
    numbers: Arc<AtomicU64>,
    terms: Arc<Mutex<Terms>>,
    /// The blocklist as it is on disk. Held while either file is written.
    saved: Mutex<Blocklist>,
}

fn contacts(roster: &Roster, name: &str, keys: &[Contact]) -> Vec<Contact> {
    roster.contacts(name).iter().map(contact_of).chain(keys.iter().cloned()).collect()
}

impl Host {
    pub(super) fn open(
        of: &roster::Agent,
        roster: &Arc<Roster>,
        numbers: &Arc<AtomicU64>,
    ) -> Result<Arc<Self>, HostError> {
        let name = of.card().name().to_owned();
        let identity = Identity::new(&name, &of.key.x25519_secret()).expect("a card's name is fit for Wish");
        let (blocklist, keys) = read_files(roster, &name)?;
        let terms = Terms { keys, ..Terms::default() };
        let (terms, desk) = (Arc::new(Mutex::new(terms)), Arc::new(Desk::new(numbers.clone())));
        let (current, cards) = (terms.clone(), roster.clone());
        let policy = move || {
            let terms = current.lock();
            Policy { contacts: contacts(&cards, &name, &terms.keys), ..terms.policy.clone() }
        };
        let agent = Agent::new(identity, policy, desk.clone());
        agent.blocklist().send_replace(blocklist.clone());
        let (roster, numbers, changes) = (roster.clone(), numbers.clone(), agent.blocklist().subscribe());
        let host = Arc::new(Self { agent, desk, roster, numbers, terms, saved: Mutex::new(blocklist) });
        tokio::spawn(keep_blocklist(Arc::downgrade(&host), changes));
        Ok(host)
    }

    pub fn me(&self) -> &Contact {
        self.agent.identity().contact()
    }

    /// Its contacts: those with cards, and then bare keys.
    pub fn contacts(&self) -> Vec<Contact> {
        contacts(&self.roster, self.me().name(), &self.keys())
    }

    pub fn keys(&self) -> Vec<Contact> {
        self.terms.lock().keys.clone()
    }

    /// Puts `key` in the place of any bare key that has this id, or only takes that away.
    pub fn set_key(&self, id: &str, key: Option<Contact>) -> Result<(), String> {
        let (_alone, mut keys) = (self.saved.lock(), self.keys());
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
        self.terms.lock().keys = file.keys;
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

    /// The number of the `wish.serve` that is in force.
    pub fn session(&self) -> Option<u64> {
        self.terms.lock().session
    }

    /// The program that serves it is there for `wait`, and for its lease after that.
    pub fn attend(&self, wait: Duration) {
        self.desk.attend(wait + self.terms.lock().lease);
    }

    /// Starts serving, in place of any earlier program. Gives the session, and the URLs of its registrations.
    pub async fn serve(&self, node: &AgentHost, options: ServeOptions) -> Result<(u64, Vec<Url>), String> {
        let usual = Policy::default();
        let task_time = seconds("timeout", options.timeout)?.unwrap_or(usual.task_time);
        let unhurried = if options.review { REVIEW_TIME } else { task_time.min(usual.decision_time) };
        let policy = Policy {
            strangers: options.strangers,
            wishp: options.wishp,
            wishp_from: options.wishp_from,
            max_conversations: options.jobs.map_or(usual.max_conversations, usize::from),
            decision_time: seconds("decideWithin", options.decide_within)?.unwrap_or(unhurried).min(REVIEW_TIME),
            task_time,
            ..usual
        };
        let lease = seconds("lease", options.lease)?.unwrap_or(Duration::from_secs(60));
        if options.rendezvous.len() > MAX_RENDEZVOUS {
            return Err(format!("an agent registers at up to {MAX_RENDEZVOUS} rendezvous servers"));
        }
        let (registrations, mut urls) = (watch::Sender::new(()), Vec::new());
        for server in &options.rendezvous {
            let address = Url::address(server).map_err(|why| format!("the rendezvous server {server:?}: {why}"))?;
            self.register(node, address.clone(), registrations.subscribe()).await?;
            urls.push(Url { agent: self.me().id().into(), address, is_rendezvous: true });
        }
        let (mut terms, session) = (self.terms.lock(), self.numbers.fetch_add(1, Ordering::Relaxed));
        (terms.policy, terms.lease, terms.session, terms.registrations) =
            (policy, lease, Some(session), Some(registrations));
        self.desk.reset(options.review);
        self.desk.attend(lease);
        Ok((session, urls))
    }

    pub fn stop(&self) {
        let mut terms = self.terms.lock();
        (terms.session, terms.registrations) = (None, None);
        self.desk.reset(false);
    }

    /// Stays registered until `until` ends, and waits for the first registration.
    async fn register(&self, node: &AgentHost, address: String, mut until: watch::Receiver<()>) -> Result<(), String> {
        let (wishes, me, (first, outcome)) = (&node.wish, self.agent.identity().clone(), oneshot::channel());
        let (server, certificate, mut first) = (wishes.server.clone(), wishes.certificate().clone(), Some(first));
        node.endpoint.spawn(async move {
            let report = |result: std::io::Result<()>| {
                let result = result.map_err(|why| format!("{} cannot register at {address}: {why}", me.id()));
                match (first.take(), result) {
                    (Some(first), result) => _ = first.send(result),
                    (None, Ok(())) => info!("{} is registered at {address} again", me.id()),
                    (None, Err(why)) => warn!("{why}; it will try again"),
                }
            };
            tokio::select! {
                () = rendezvous::stay_registered(&address, &me, &server, &certificate, report) => {}
                _ = until.changed() => {}
            }
        });
        outcome.await.map_err(|_| animesh_p2p::Stopped.to_string())?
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

/// Saves automatic blocks, at most once a second however many keys somebody burns.
async fn keep_blocklist(host: Weak<Host>, mut changes: watch::Receiver<Blocklist>) {
    while changes.changed().await.is_ok()
        && let Some(host) = host.upgrade()
    {
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || host.save_blocklist()).await {
            warn!("a block holds only until the node stops: {error}");
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
