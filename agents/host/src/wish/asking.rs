//! Asking on a caller's behalf: to the end in one call, or as an errand whose news is polled for.
//!
//! An errand that nobody polls is given up, which ends the work on the other side too.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use animesh_wish::limits::REVIEW_TIME;
use animesh_wish::{
    Category, Counter, Decline, Fault, Notice, Observer, Outcome, Payload, Peer, Priority, Reason, Revision, Url, Wish,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout};

use super::host::seconds;
use super::{Host, route};
use crate::AgentHost;
use crate::limits::MAX_ERRANDS;

/// The `options` of `wish.ask` and `wish.start`.
#[derive(Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct AskOptions {
    pub category: Option<Category>,
    pub priority: Option<Priority>,
    pub preview: Option<String>,
    pub knock: Option<Payload>,
    pub offer: Option<Payload>,
    pub timeout: Option<f64>,
    pub wishp: bool,
    pub choose: Option<u8>,
    pub lease: Option<f64>,
}

/// A wish that is fit to be sent.
pub struct Order {
    from: Arc<Host>,
    to: String,
    url: Option<Url>,
    wish: Wish,
    wishp: bool,
    choose: Option<u8>,
    lease: Duration,
}

impl Order {
    pub fn new(from: Arc<Host>, to: &str, task: Payload, options: AskOptions) -> Result<Self, String> {
        let url = to.contains("://").then(|| to.parse::<Url>()).transpose().map_err(|why| why.to_string())?;
        let to = url.as_ref().map_or(to.trim(), |url| &url.agent).to_owned();
        let mut wish = Wish::new(options.category.unwrap_or(Category::TaskRequest), task);
        wish.knock.pri = options.priority.unwrap_or(wish.knock.pri);
        wish.knock.prev = options.preview.unwrap_or(wish.knock.prev);
        wish.knock.more = options.knock.unwrap_or_default();
        (wish.offer, wish.patience) = (options.offer, seconds("timeout", options.timeout)?);
        wish.check(from.me().id(), &to).map_err(|fault| fault.to_string())?;
        let lease = seconds("lease", options.lease)?.unwrap_or(REVIEW_TIME);
        Ok(Self { from, to, url, wish, wishp: options.wishp, choose: options.choose, lease })
    }

    /// Holds the conversation, and gives its outcome as JSON.
    pub async fn carry_out(self, node: &AgentHost) -> Value {
        self.follow(node, None).await
    }

    async fn follow(self, node: &AgentHost, errand: Option<&Errand>) -> Value {
        let mut follower = Follower { errand, choose: self.choose };
        let outcome = async {
            let (peer, is_trusted) = match self.wishp {
                true => (Peer::Wishp(self.to), false),
                false => {
                    route::identify(node, &self.from, &self.to).await.map(|(it, trust)| (Peer::Known(it), trust))?
                }
            };
            let (stream, via) = match route::reach(node, &self.from, &peer, self.url.as_ref()).await {
                Err(full) if full.kind() == ErrorKind::ResourceBusy => {
                    return Ok(Outcome::Declined(Decline::for_now(Reason::Overloaded, full.to_string())));
                }
                reached => reached?,
            };
            follower.tell(json!({"reached": {"to": peer.id(), "via": via, "trusted": is_trusted}}));
            animesh_wish::ask(stream, self.from.agent.identity(), &peer, self.wish, &mut follower).await
        };
        describe(outcome.await)
    }
}

fn describe(outcome: Result<Outcome, Fault>) -> Value {
    let (ok, res, key, more) = match outcome {
        Ok(Outcome::Gift(gift)) => (gift.ok, gift.res, "meta", json!(gift.meta)),
        Ok(Outcome::Received(grant)) => (true, Value::Null, "received", json!(grant)),
        Ok(Outcome::Countered(counter)) => (false, Value::Null, "counter", json!(counter)),
        Ok(Outcome::Declined(decline)) => {
            let mut told = json!(decline);
            told["reason"] = json!(decline.r.map(|reason| reason.to_string()));
            (false, Value::Null, "declined", told)
        }
        Err(fault) => {
            let mut told = json!(fault);
            told["name"] = fault.code.to_string().into();
            (false, Value::Null, "error", told)
        }
    };
    Value::from_iter([("ok", ok.into()), ("res", res), (key, more)])
}

struct Follower<'a> {
    errand: Option<&'a Errand>,
    choose: Option<u8>,
}

impl Follower<'_> {
    fn tell(&self, event: Value) {
        if let Some(errand) = self.errand {
            errand.send_modify(|state| state.events.push(event));
        }
    }
}

impl Observer for Follower<'_> {
    fn notice(&mut self, notice: Notice) {
        self.tell(json!(notice));
    }

    async fn revise(&mut self, counter: &Counter, task: &Payload) -> Option<Revision> {
        if let Some(option) = self.choose {
            return counter.choose(option, task);
        }
        let (reply, revision) = oneshot::channel();
        self.errand?.send_modify(|state| state.question = Some((counter.clone(), task.clone(), reply)));
        self.tell(json!({"counter": counter}));
        revision.await.ok()
    }
}

struct State {
    /// No more than a conversation has messages.
    events: Vec<Value>,
    question: Option<(Counter, Payload, oneshot::Sender<Revision>)>,
    outcome: Option<Value>,
    lease: Duration,
    wanted_until: Instant,
}

type Errand = watch::Sender<State>;

#[derive(Default)]
pub struct Errands(Mutex<HashMap<u32, Errand>>);

impl Errands {
    pub fn start(&self, node: Arc<AgentHost>, order: Order) -> Result<u32, String> {
        let (lease, mut errands) = (order.lease, self.0.lock());
        if errands.len() >= MAX_ERRANDS {
            return Err(format!("{MAX_ERRANDS} wishes are under way or not yet fetched; wait for some to end"));
        }
        let id = std::iter::repeat_with(rand::random).find(|id| !errands.contains_key(id)).unwrap_or_default();
        let state =
            State { events: Vec::new(), question: None, outcome: None, lease, wanted_until: Instant::now() + lease };
        let errand = errands.entry(id).or_insert(Errand::new(state)).clone();
        node.endpoint.clone().spawn(async move {
            let work = async {
                let outcome = order.follow(&node, Some(&errand)).await;
                errand.send_modify(|state| state.outcome = Some(outcome));
                std::future::pending().await
            };
            tokio::select! {
                () = work => {}
                () = unwanted(errand.subscribe()) => {}
            }
            node.wish.errands.0.lock().remove(&id);
        });
        Ok(id)
    }

    fn get(&self, id: u32) -> Result<Errand, String> {
        self.0.lock().get(&id).cloned().ok_or_else(|| format!("there is no errand {id}: it is over, or was given up"))
    }

    /// What has happened since the last poll, as soon as there is anything. With the outcome, the errand is over.
    pub async fn poll(&self, id: u32, wait: Duration) -> Result<Value, String> {
        let (errand, mut news) = (self.get(id)?, Value::Null);
        errand.send_modify(|state| state.wanted_until = Instant::now() + wait + state.lease);
        _ = timeout(wait, errand.subscribe().wait_for(|state| !state.events.is_empty() || state.outcome.is_some()))
            .await;
        errand.send_modify(|state| {
            state.wanted_until = Instant::now() + if state.outcome.is_some() { Duration::ZERO } else { state.lease };
            let events = std::mem::take(&mut state.events).into();
            news = Value::from_iter([("events", events), ("outcome", state.outcome.take().unwrap_or_default())]);
        });
        Ok(news)
    }

    /// Answers a counter-proposal with one of its options, another task, both, or neither, which turns it down.
    pub fn revise(&self, id: u32, option: Option<u8>, task: Option<Payload>) -> Result<(), String> {
        let mut result = Err(format!("errand {id} has no counter-proposal to answer"));
        self.get(id)?.send_modify(|state| {
            let Some((counter, current, _)) = &state.question else { return };
            let chosen =
                option.map(|option| counter.choose(option, current).ok_or(format!("there is no option {option}")));
            result = chosen.transpose().map(|chosen| {
                let revision = task.map(|task| Revision { option, task }).or(chosen);
                if let Some(((_, _, reply), revision)) = state.question.take().zip(revision) {
                    _ = reply.send(revision);
                }
            });
        });
        result
    }

    pub fn cancel(&self, id: u32) -> Result<(), String> {
        self.get(id).map(|errand| errand.send_modify(|state| state.wanted_until = Instant::now()))
    }
}

async fn unwanted(mut changes: watch::Receiver<State>) {
    loop {
        let until = changes.borrow_and_update().wanted_until;
        tokio::select! {
            () = sleep_until(until) => return,
            _ = changes.changed() => {}
        }
    }
}
