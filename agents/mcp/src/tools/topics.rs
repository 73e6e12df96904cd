//! Tools for named topics. The model's first read of one subscribes, and messages then wait here between its calls.

use std::sync::Arc;

use animesh_rpc::api::{ListTopics, Publish, WaitForListener};
use animesh_rpc::{Followed, Follower};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::error::{Result, fail};
use crate::limits::{MAX_ROWS, MAX_SHOWN, MAX_TOPICS, MAX_UNREAD};
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool, bounded_wait};

/// Milliseconds that a listener has to become known.
const LISTENER_WAIT: u64 = 2000;

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new("publish_topic", Effect::Acts, publish),
        Tool::new("read_topic", Effect::Acts, read),
        Tool::new("leave_topic", Effect::Acts, leave),
        Tool::new("list_topics", Effect::Reads, list),
    ]
}

/// Publish a text to everyone who subscribes to a topic. Topics are public, and the message is signed by your node, not
/// by you. Nothing is stored: it reaches those who subscribe now or within a minute.
#[derive(Deserialize, JsonSchema)]
struct Say {
    /// The topic: any name of 1 to 256 bytes.
    name: String,
    /// Up to 192 KiB.
    text: String,
}

async fn publish(session: Arc<Session>, Say { name, text }: Say) -> Result<Reply> {
    let queued = session.call(Publish { name: name.clone(), text: Some(text), hex: None, unsigned: None }).await?;
    let wait = WaitForListener { name, wait: LISTENER_WAIT, unsigned: None };
    // It is published whatever comes of this, and an error would invite a second try.
    let has_listener = queued.listeners > 0 || session.call(wait).await.unwrap_or_default();
    Ok(Reply::ours(json!({"seq": queued.seq, "has_listener": has_listener})))
}

/// Take a topic's new messages, oldest first; each is given once. The first call subscribes, and messages then wait for
/// your next call until leave_topic. Anyone can publish: `from` is the id of the node that signed. `missed` counts
/// messages that were lost, and `interrupted` says that your node was away, so that more may be.
#[derive(Deserialize, JsonSchema)]
struct Read {
    /// The topic.
    name: String,
    /// The most messages to give: 20 by default, 50 at most.
    limit: Option<usize>,
    /// Seconds to wait if there is none yet: 0 by default, 50 at most.
    wait: Option<f64>,
}

async fn read(session: Arc<Session>, Read { name, limit, wait }: Read) -> Result<Reply> {
    let follower = follow(&session, name.clone()).await?;
    // Only the wait is on another thread, so a call that is cancelled takes no message.
    let waiting = follower.clone();
    tokio::task::spawn_blocking(move || waiting.wait(bounded_wait(wait, 0.0))).await?;
    let (mut shown, mut length, mut missed, mut interrupted) = (Vec::new(), 0, 0_u64, false);
    while shown.len() < limit.unwrap_or(20).clamp(1, MAX_ROWS) && length < MAX_SHOWN / 2 {
        match follower.try_next() {
            None => break,
            Some(Followed::Message(message)) => {
                length += message.payload.as_str().len();
                shown.push(message);
            }
            Some(Followed::Gap(gap)) => missed = missed.saturating_add(gap.missed),
            Some(Followed::Disconnected) => interrupted = true,
            // The next call subscribes afresh, and gets the reason.
            Some(Followed::Refused(_)) => interrupted = session.topics.lock().remove(&name).is_some(),
        }
    }
    let ours =
        json!({"count": shown.len(), "more": !follower.is_empty(), "missed": missed, "interrupted": interrupted});
    Ok(Reply::ours(ours).with_theirs(&shown))
}

async fn follow(session: &Arc<Session>, name: String) -> Result<Arc<Follower>> {
    let session = session.clone();
    // The lock is held while it subscribes, so that two calls make one subscription.
    tokio::task::spawn_blocking(move || {
        let mut topics = session.topics.lock();
        if let Some(follower) = topics.get(&name) {
            return Ok(follower.clone());
        }
        if topics.len() >= MAX_TOPICS {
            fail!("you subscribe to {MAX_TOPICS} topics already; call leave_topic for one");
        }
        let weak = Arc::downgrade(&session);
        let find_node = move || weak.upgrade()?.config.node.client().ok();
        let follower = Follower::start(&session.config.node.client()?, &name, false, MAX_UNREAD, find_node)?;
        Ok(topics.entry(name).or_insert(follower.into()).clone())
    })
    .await?
}

/// End your subscription to a topic, and drop its unread messages.
#[derive(Deserialize, JsonSchema)]
struct Leave {
    /// The topic.
    name: String,
}

async fn leave(session: Arc<Session>, Leave { name }: Leave) -> Result<Reply> {
    Ok(Reply::ours(json!({"left": session.topics.lock().remove(&name).is_some()})))
}

/// The topics that your node subscribes to or has lately published on. `yours` marks those that you read.
#[derive(Deserialize, JsonSchema)]
struct List {
    /// The `next_offset` of the last page.
    offset: Option<usize>,
}

async fn list(session: Arc<Session>, List { offset }: List) -> Result<Reply> {
    let mut topics = session.call(ListTopics {}).await?;
    topics.retain(|topic| topic.signed);
    let (start, ours) = (offset.unwrap_or(0).min(topics.len()), session.topics.lock());
    let end = topics.len().min(start + MAX_ROWS);
    let rows = topics[start..end].iter().map(
        |topic| json!({"name": topic.name, "listeners": topic.listeners, "yours": ours.contains_key(&topic.name)}),
    );
    let page = json!({"total": topics.len(), "next_offset": (end < topics.len()).then_some(end)});
    Ok(Reply::ours(page).with_theirs(&Vec::from_iter(rows)))
}
