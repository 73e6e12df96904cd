//! `topic.*`, and the events of a subscription to a topic.

use std::time::Duration;

use animesh_p2p::topics::{MAX_MESSAGE, Subscription, Topic, TopicError};
use tokio::time::timeout;

use crate::api::*;
use crate::limits::MAX_LISTENER_WAIT;
use crate::server::handler::{Call, Handler, blocking, task};
use crate::server::subscriptions::Subscriber;

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(async |node, Publish { name, text, hex, unsigned }| {
            let payload = match (text, hex) {
                (Some(text), None) => Payload::Text(text),
                (None, Some(hex)) => Payload::Hex(hex),
                (None, None) => return Err(RpcError::missing("text")),
                (Some(_), Some(_)) => return Err(RpcError::params("give `text` or `hex`, not both")),
            };
            publish(&node, topic_of(&name, unsigned), vec![payload]).await
        }),
        task(async |node, PublishMany { name, messages, unsigned }| {
            publish(&node, topic_of(&name, unsigned), messages).await
        }),
        task(async |node, WaitForListener { name, wait, unsigned }| {
            let (topics, wait) = (node.endpoint.topics(), Duration::from_millis(wait).min(MAX_LISTENER_WAIT));
            Ok(timeout(wait, topics.wait_for_listener(topic_of(&name, unsigned))).await.ok().transpose()?.is_some())
        }),
        blocking(|node, ListTopics {}| Ok(node.endpoint.topics().list())),
    ]
}

pub(super) fn topic_of(name: &str, unsigned: Option<bool>) -> Topic {
    if unsigned == Some(true) { Topic::unsigned(name) } else { Topic::new(name) }
}

/// One message that is malformed or too large refuses all, before any is queued.
async fn publish(node: &Call, topic: Topic, messages: Vec<Payload>) -> CallResult<Publication> {
    let decode = |payload| {
        let data = match payload {
            Payload::Text(text) => text.into_bytes(),
            Payload::Hex(hex) => hex.decode_param("hex")?,
        };
        if data.len() > MAX_MESSAGE { Err(TopicError::TooLarge(data.len()).into()) } else { Ok(data) }
    };
    let messages = messages.into_iter().map(decode).collect::<CallResult<Vec<_>>>()?;
    let (topics, mut last) = (node.endpoint.topics(), None);
    for (queued, data) in messages.into_iter().enumerate() {
        let published = topics.publish(&topic, data).await.map_err(|why| match queued {
            0 => why.into(),
            _ => RpcError::refused(format!("{why}; only the first {queued} of the messages were published")),
        })?;
        last = Some(Publication { seq: published.seq, listeners: published.listeners });
    }
    last.ok_or_else(|| RpcError::param("messages", "there must be at least one"))
}

/// Sends at the client's pace. What it does not take waits in `messages`, which is bounded and reports what it drops.
pub(super) async fn deliver(name: String, mut messages: Subscription, with_run: bool, subscriber: Subscriber) {
    while let Some(next) = messages.recv().await {
        let topic = name.clone();
        let event = match next {
            Ok(message) => {
                let (run, payload) = (with_run.then_some(message.run), Payload::of(&message.data));
                TopicEvent::Message(TopicMessage { topic, from: message.from, seq: message.seq, run, payload })
            }
            Err(gap) => TopicEvent::Gap { topic, gap: TopicGap { from: gap.from, missed: gap.missed } },
        };
        subscriber.notify(&serde_json::to_string(&event).expect("its keys are strings")).await;
    }
}
