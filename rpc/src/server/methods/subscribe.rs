//! `subscribe` and `unsubscribe`.

use std::sync::Arc;

use animesh_moltcomm::limits::MAX_PAGE;

use super::room;
use super::topic::{deliver, topic_of};
use crate::api::*;
use crate::server::feeds::{Feeds, forward};
use crate::server::handler::{Call, Handler, task};
use crate::server::subscriptions::Subscriptions;

pub(super) fn handlers() -> Vec<Handler> {
    let feeds = Arc::new(Feeds::default());
    vec![
        task(move |node, request| subscribe(node, feeds.clone(), request)),
        task(async |node, Unsubscribe { subscription }| Ok(subscriptions(&node)?.remove(&subscription))),
    ]
}

fn subscriptions(call: &Call) -> CallResult<&Subscriptions> {
    call.caller.subscriptions.as_deref().ok_or_else(|| RpcError::refused("subscriptions need the WebSocket at /ws"))
}

async fn subscribe(node: Call, feeds: Arc<Feeds>, request: Subscribe) -> CallResult<String> {
    let Subscribe { topic, agent, after, name, unsigned, with_run } = request;
    let subscriptions = subscriptions(&node)?;
    if matches!(topic, Feed::NewHeads | Feed::PendingTxs | Feed::Shares) {
        node.chain()?;
    }
    if let Some(events) = feeds.subscribe(&node, topic) {
        return subscriptions.add(|subscriber| forward(events, subscriber));
    }
    if node.caller.access < Access::Token {
        return Err(RpcError::needs_token(match topic {
            Feed::Topic => "a topic",
            Feed::Room => "a room",
            _ => "an agent's mail",
        }));
    }
    if let Feed::Topic = topic {
        // By position, the name comes second.
        let name = name.get("name")?.or(agent.get("name")?).ok_or_else(|| RpcError::missing("name"))?;
        let (topic, with_run) = (topic_of(&name, unsigned.get("unsigned")?), with_run.get("withRun")? == Some(true));
        let messages = node.endpoint.topics().subscribe(topic)?;
        return subscriptions.add(|subscriber| deliver(name, messages, with_run, subscriber));
    }
    let agent = node.agents.open(&agent.get("agent")?.ok_or_else(|| RpcError::missing("agent"))?)?;
    let mut after = after.get("after")?.unwrap_or(0);
    if let Feed::Room = topic {
        let room = agent.room(&name.get("name")?.ok_or_else(|| RpcError::missing("name"))?).await?;
        return subscriptions.add(|subscriber| room::deliver(room, after, subscriber));
    }
    let mailbox = agent.mailbox()?;
    // Mail is read from the disk at the subscriber's pace, so none is missed.
    subscriptions.add(|subscriber| async move {
        let error = loop {
            let messages = match async { mailbox.wait(after).await.and(mailbox.read(after, MAX_PAGE).await) }.await {
                Ok(messages) => messages,
                Err(error) => break error,
            };
            for message in messages {
                subscriber.notify(&message.to_line()).await;
                after = message.seq;
            }
        };
        tracing::debug!("a subscription to mail has ended: {error}");
        subscriber.close("the agent's mail can no longer be read").await;
    })
}
