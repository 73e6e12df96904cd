//! The start of the responder's side: finds the agent that a KNOCK is for, and who sent it.
//!
//! A KNOCK that is stale, seen before or sealed for nobody here gets no answer, and is held against nobody.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{PendingLimiter, Permit};
use bytes::BytesMut;
use parking_lot::Mutex;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::abuse::{AbuseTracker, Quota};
use crate::agent::Agent;
use crate::channel::{Channel, Stream, read_more};
use crate::codes::{ErrorCode, Reason, Stage, Status};
use crate::crypto::Secret;
use crate::dialect::{Dialect, Noise, Wishp};
use crate::identity::is_id;
use crate::inbound::Inbound;
use crate::key::PublicKey;
use crate::limits::{
    CONNECT_TIME, LINGER, MAX_CONNECTIONS_PER_ADDRESS, MAX_EVICTED, MAX_EVICTED_PER_ADDRESS, MAX_FIRST_MESSAGE,
    MAX_HELD, MAX_PENDING, MAX_TRIALS, MAX_WELCOMED, MAX_WISH,
};
use crate::message::{Fault, Message};
use crate::pack::payload;
use crate::payload::Decline;
use crate::respond::respond;

/// The longest that a policy's times are taken to be.
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// Answers conversations for any number of agents. Clones share it.
#[derive(Clone)]
pub struct Server(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    agents: Box<dyn Fn() -> Vec<Arc<Agent>> + Send + Sync>,
    contacts: Quota,
    pub non_contacts: Quota,
    /// Connections to a port that have not been admitted, or are being closed.
    pub pending: PendingLimiter,
    /// Non-contacts on a port that have been admitted, until their wishes are whole.
    pub welcomed: PendingLimiter,
    /// Connections that have been evicted from either, until they have been told so.
    pub evicted: PendingLimiter,
}

/// A first message, as far as it could be read.
struct Opening {
    dialect: Dialect,
    agent: Option<Arc<Agent>>,
    key: Option<PublicKey>,
    message: Result<Message, Fault>,
    size: usize,
    /// As it came, to know it again.
    bytes: BytesMut,
}

impl Server {
    /// A server for the agents that `agents` lists at each KNOCK.
    pub fn new(agents: impl Fn() -> Vec<Arc<Agent>> + Send + Sync + 'static) -> Self {
        let quota = || Quota { tracker: Mutex::new(AbuseTracker::new()), memory: Semaphore::new(MAX_HELD).into() };
        let [pending, welcomed] =
            [MAX_PENDING, MAX_WELCOMED].map(|it| PendingLimiter::new(it, MAX_CONNECTIONS_PER_ADDRESS));
        let (agents, evicted) = (Box::new(agents), PendingLimiter::new(MAX_EVICTED, MAX_EVICTED_PER_ADDRESS));
        Self(Arc::new(Shared { agents, contacts: quota(), non_contacts: quota(), pending, welcomed, evicted }))
    }

    /// Holds one conversation over `stream`. `name` is the id of the agent that is meant, if the transport tells;
    /// without it, the keys of the first 64 agents are tried.
    pub async fn answer<S: AsyncRead + AsyncWrite + Unpin + Send>(&self, stream: S, name: Option<&str>) {
        self.answer_with_permit(stream, name, None).await;
    }

    /// The same, for a connection that may have a `permit` among the pending connections.
    pub(crate) async fn answer_with_permit(
        &self,
        mut stream: impl Stream,
        name: Option<&str>,
        permit: Option<&Permit>,
    ) {
        let mut input = BytesMut::new();
        let Ok(Some(opening)) = timeout(CONNECT_TIME, self.read_opening(&mut stream, &mut input, name)).await else {
            return;
        };
        let Opening { dialect, agent, key, message, size, bytes } = opening;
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
        let mut policy = (agent.policy)();
        // A deadline that is `Duration::MAX` away cannot be represented.
        (policy.decision_time, policy.task_time) = (policy.decision_time.min(YEAR), policy.task_time.min(YEAR));
        let asker = policy.recognise(&from, key);
        let quota = if asker.contact { &self.0.contacts } else { &self.0.non_contacts };
        let inbound = Inbound { agent, asker, policy, quota, welcomed: &self.0.welcomed, permit };
        let timestamp = message.as_ref().ok().map(|message| message.timestamp);
        if !quota.tracker.lock().is_fresh(&{ bytes }, timestamp, crate::unix_now(), Instant::now()) {
            return;
        }
        match message.and_then(|message| inbound.read_knock(message, size)) {
            Err(fault) => {
                inbound.report_fault(&fault);
                channel.report(&fault).await;
            }
            Ok(knock) => match inbound.admit(&knock, size).await {
                Ok(slot) => {
                    respond(&mut channel, &inbound, knock, slot).await;
                    permit.inspect(|permit| permit.move_to(&self.0.pending));
                }
                Err(decline) => decline_knock(&mut channel, decline).await,
            },
        }
        channel.close().await;
    }

    async fn read_opening(
        &self,
        stream: &mut impl Stream,
        input: &mut BytesMut,
        name: Option<&str>,
    ) -> Option<Opening> {
        loop {
            read_more(stream, input).await.ok()?;
            if input[0] == Wishp::FIRST_BYTE {
                if let Some(body) = Wishp::body(input, MAX_FIRST_MESSAGE).transpose() {
                    return Some(self.open_wishp(body));
                }
            } else if let Some(sealed) = Noise::first_envelope(input).ok()? {
                return self.open_noise(sealed, name);
            }
        }
    }

    fn open_noise(&self, sealed: BytesMut, name: Option<&str>) -> Option<Opening> {
        let (named, others): (Vec<_>, _) =
            (self.0.agents)().into_iter().partition(|agent| name.is_some_and(|name| agent.is_named(name)));
        let mut candidates = if named.is_empty() { others } else { named }.into_iter().take(MAX_TRIALS);
        let (knocked, agent) = candidates.find_map(|agent| Some((Noise::respond(&agent.identity, &sealed)?, agent)))?;
        let (message, size) = (Message::decode(&knocked.plain), knocked.plain.len());
        let (dialect, key) = (Dialect::Noise(knocked.noise), Some(knocked.key));
        Some(Opening { dialect, agent: Some(agent), key, message, size, bytes: sealed })
    }

    fn open_wishp(&self, body: Result<BytesMut, Fault>) -> Opening {
        let (mut wishp, size) = (Wishp::new(Secret::generate()), body.as_ref().map_or(0, BytesMut::len));
        let mut message = body.as_ref().map_err(Fault::clone).and_then(|body| Message::decode(body));
        let meant = |agent: &Arc<Agent>| message.as_ref().is_ok_and(|knock| knock.to == agent.identity.id());
        let mut agent = (self.0.agents)().into_iter().find(meant);
        if let Ok(Err(fault)) = message.as_mut().map(|knock| wishp.agree(knock)) {
            (agent, message) = (None, Err(fault));
        }
        Opening { dialect: Dialect::Wishp(wishp), agent, key: None, message, size, bytes: body.unwrap_or_default() }
    }
}

async fn decline_knock(channel: &mut Channel<impl Stream>, decline: Decline) {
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
