//! The responder's door: finds the agent that a KNOCK is for, and who sent it, and decides whether to let it in.
//!
//! A KNOCK that is stale, seen before or for nobody here gets no answer, and is held against nobody.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use parking_lot::Mutex;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::blocklist::Blocklist;
use crate::channel::{Channel, Stream, out_of_turn, read_more};
use crate::codes::{ErrorCode, Reason, Stage, Status};
use crate::crypto::Secret;
use crate::dialect::{Dialect, Noise, Wishp};
use crate::gate::{Gate, Pair, Policy, Violation};
use crate::handler::{Asker, Handler};
use crate::identity::{Contact, Identity, PublicKey, is_id};
use crate::limits::{CONNECT_TIME, LINGER, MAX_TRIALS, MAX_WISH};
use crate::message::{Fault, Message, check_size};
use crate::payload::{Decline, Knock, payload, read};
use crate::respond::respond;

/// A first frame of wishp is read up to this length, so that one over its limit can be told from whom.
const MAX_FIRST_FRAME: usize = 64 * 1024;

/// An agent that can be asked.
pub struct Agent {
    pub(crate) identity: Identity,
    policy: Box<dyn Fn() -> Policy + Send + Sync>,
    pub(crate) handler: Arc<dyn Handler>,
    blocklist: watch::Sender<Blocklist>,
    conversations: AtomicUsize,
}

impl Agent {
    /// An agent whose `policy` is asked for at each KNOCK.
    pub fn new(
        identity: Identity,
        policy: impl Fn() -> Policy + Send + Sync + 'static,
        handler: Arc<dyn Handler>,
    ) -> Arc<Self> {
        let (policy, blocklist) = (Box::new(policy), watch::Sender::default());
        Arc::new(Self { identity, policy, handler, blocklist, conversations: AtomicUsize::new(0) })
    }

    /// Who it is.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Its blocklist, to read, to change, and to watch in order to save it.
    pub fn blocklist(&self) -> &watch::Sender<Blocklist> {
        &self.blocklist
    }

    /// Whether a TLS server name, or a name like it, means this agent.
    fn goes_by(&self, name: &str) -> bool {
        let (label, me) = (name.split('.').next().unwrap_or_default(), self.identity.contact());
        label.eq_ignore_ascii_case(me.id()) || label.eq_ignore_ascii_case(me.name())
    }
}

/// Answers conversations for any number of agents. Clones share it.
#[derive(Clone)]
pub struct Server(Arc<Shared>);

struct Shared {
    agents: Box<dyn Fn() -> Vec<Arc<Agent>> + Send + Sync>,
    gate: Mutex<Gate>,
}

/// A first message, as far as it could be read.
struct Opening {
    dialect: Dialect,
    agent: Option<Arc<Agent>>,
    key: Option<PublicKey>,
    message: Result<Message, Fault>,
    size: usize,
}

/// One asker at one agent.
pub(crate) struct Visit {
    server: Server,
    pub agent: Arc<Agent>,
    pub asker: Asker,
    pub policy: Policy,
}

/// One of an agent's conversations, until it is dropped.
struct Seat(Arc<Agent>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.conversations.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Server {
    /// A server for the agents that `agents` lists at each KNOCK.
    pub fn new(agents: impl Fn() -> Vec<Arc<Agent>> + Send + Sync + 'static) -> Self {
        Self(Arc::new(Shared { agents: Box::new(agents), gate: Mutex::new(Gate::new()) }))
    }

    /// Holds one conversation over `stream`. `name` is the id of the agent that is meant, if the transport tells;
    /// without it, the keys of the first 64 agents are tried.
    pub async fn answer<S: AsyncRead + AsyncWrite + Unpin + Send>(&self, mut stream: S, name: Option<&str>) {
        let mut input = BytesMut::new();
        let Ok(Some(opening)) = timeout(CONNECT_TIME, self.hear(&mut stream, &mut input, name)).await else { return };
        let Opening { dialect, agent, key, message, size } = opening;
        let [from, to] = match &message {
            Ok(Message { from, to, .. }) => [from, to].map(|id| if is_id(id) { id.clone() } else { "unknown".into() }),
            Err(_) => ["unknown".into(), "unknown".into()],
        };
        let me = agent.as_ref().map_or(&*to, |agent| agent.identity.id());
        let mut channel = Channel::new(stream, input, dialect, [me, &from], MAX_WISH).knocked();
        let Some(agent) = agent else {
            let nobody = || Fault::new(ErrorCode::AuthenticationFailed, format!("there is no agent {to} here"));
            channel.report(&message.err().unwrap_or_else(nobody)).await;
            return channel.close().await;
        };
        let policy = (agent.policy)();
        let visit = Visit { server: self.clone(), asker: policy.recognise(&from, key), agent, policy };
        match message.and_then(|message| visit.read_knock(message, size)) {
            Err(fault) => {
                visit.blame(&fault);
                channel.report(&fault).await;
            }
            Ok(knock) => match visit.admit(&knock, size) {
                Ok(_seat) => respond(&mut channel, &visit, knock).await,
                Err(decline) => turn_away(&mut channel, decline).await,
            },
        }
        channel.close().await;
    }

    async fn hear(&self, stream: &mut impl Stream, input: &mut BytesMut, name: Option<&str>) -> Option<Opening> {
        loop {
            read_more(stream, input).await.ok()?;
            if input[0] == Wishp::FIRST_BYTE {
                if let Some(body) = Wishp::body(input, MAX_FIRST_FRAME).transpose() {
                    return self.open_wishp(body);
                }
            } else if let Some(sealed) = Noise::first_envelope(input).ok()? {
                return self.open_noise(&sealed, name);
            }
        }
    }

    fn open_noise(&self, sealed: &[u8], name: Option<&str>) -> Option<Opening> {
        let (named, others): (Vec<_>, _) =
            (self.0.agents)().into_iter().partition(|agent| name.is_some_and(|name| agent.goes_by(name)));
        let mut candidates = if named.is_empty() { others } else { named }.into_iter().take(MAX_TRIALS);
        let (knocked, agent) = candidates.find_map(|agent| Some((Noise::respond(&agent.identity, sealed)?, agent)))?;
        let (message, size) = (Message::decode(&knocked.plain), knocked.plain.len());
        let (dialect, key) = (Dialect::Noise(knocked.noise), Some(knocked.key));
        self.is_fresh(sealed, &message).then_some(Opening { dialect, agent: Some(agent), key, message, size })
    }

    fn open_wishp(&self, body: Result<BytesMut, Fault>) -> Option<Opening> {
        let (mut wishp, size) = (Wishp::new(Secret::generate()), body.as_ref().map_or(0, BytesMut::len));
        let mut message = body.clone().and_then(|body| Message::decode(&body));
        if message.is_ok() && !self.is_fresh(&body.ok()?, &message) {
            return None;
        }
        let meant = |agent: &Arc<Agent>| message.as_ref().is_ok_and(|knock| knock.to == agent.identity.id());
        let mut agent = (self.0.agents)().into_iter().find(meant);
        if let Ok(Err(fault)) = message.as_mut().map(|knock| wishp.agree(knock)) {
            (agent, message) = (None, Err(fault));
        }
        Some(Opening { dialect: Dialect::Wishp(wishp), agent, key: None, message, size })
    }

    fn is_fresh(&self, bytes: &[u8], message: &Result<Message, Fault>) -> bool {
        let timestamp = message.as_ref().ok().map(|message| message.timestamp);
        self.0.gate.lock().is_fresh(bytes, timestamp, crate::unix_now(), Instant::now())
    }
}

impl Visit {
    fn read_knock(&self, message: Message, size: usize) -> Result<Knock, Fault> {
        check_size(Some(Stage::Knock), size, usize::MAX)?;
        if message.stage != Stage::Knock {
            return Err(out_of_turn(message.stage, Stage::Knock));
        }
        if message.counter != 1 {
            return Err(Fault::new(ErrorCode::CounterMismatch, "the counter of a KNOCK is 1"));
        }
        let fits = self.asker.key.map_or(is_id(&message.from), |key| Contact::new(&message.from, key).is_ok());
        if !fits || message.to != self.agent.identity.id() {
            return Err(Fault::new(ErrorCode::AuthenticationFailed, "the ids in the KNOCK do not fit the keys"));
        }
        let knock: Knock = read(Stage::Knock, message.payload)?;
        knock.check().map(|()| knock)
    }

    fn admit(&self, knock: &Knock, size: usize) -> Result<Seat, Decline> {
        if self.agent.blocklist.borrow().holds(&self.asker) {
            return Err(Decline::new(Reason::Blocked, "You are blocked"));
        }
        self.policy.consents(&self.asker)?;
        if let Err(wait) = self.with_gate(|gate, pair, now| gate.knock(pair, size, now)) {
            self.count(Violation::Rate);
            let decline = Decline::new(Reason::RateLimited, "too many wishes or too much data lately");
            return Err(Decline { retry: Some(whole_seconds(wait)), ..decline });
        }
        let (taken, seat) = (self.agent.conversations.fetch_add(1, Ordering::Relaxed), Seat(self.agent.clone()));
        if taken >= self.policy.max_conversations.div_ceil(if self.asker.contact { 1 } else { 2 }) {
            return Err(Decline::new(Reason::Busy, "this agent has all the conversations that it can hold"));
        }
        self.agent.handler.welcome(&self.asker, knock).map(|()| seat)
    }

    pub fn with_gate<T>(&self, act: impl FnOnce(&mut Gate, Pair, Instant) -> T) -> T {
        let pair = (self.agent.identity.contact().key(), self.asker.fingerprint());
        act(&mut self.server.0.gate.lock(), pair, Instant::now())
    }

    /// Holds a fault in one of its messages against the asker.
    pub fn blame(&self, fault: &Fault) {
        if let Some(violation) = Violation::of(fault.code) {
            self.count(violation);
        }
    }

    pub fn count(&self, violation: Violation) {
        if let Some((reason, count)) = self.with_gate(|gate, pair, now| gate.violation(pair, violation, now))
            && self.agent.blocklist.send_if_modified(|list| list.block_automatically(&self.asker, reason, count))
        {
            tracing::info!("{} has blocked {} for {reason}", self.agent.identity.id(), self.asker.from);
        }
    }
}

pub(crate) fn whole_seconds(time: Duration) -> u32 {
    time.as_secs_f64().ceil() as u32
}

async fn turn_away(channel: &mut Channel<impl Stream>, decline: Decline) {
    // wishp reads busy as ready.
    let status = if decline.r == Some(Reason::Busy) && !channel.is_wishp() { Status::Busy } else { Status::Decline };
    let mut welcome = payload(&decline);
    welcome.insert("st".into(), json!(status));
    match channel.send(Stage::Welcome, welcome).await {
        Err(fault) => channel.report(&fault).await,
        Ok(()) if decline.r == Some(Reason::Blocked) => {
            // In wishp's dialect ours would cross the asker's THANK under the same key and counter.
            if !channel.is_wishp() {
                channel.thank(json!({"ctx": 2, "und": false, "fb": ""})).await;
            }
        }
        Ok(()) => _ = channel.next_within(Stage::Thank, LINGER).await,
    }
}
