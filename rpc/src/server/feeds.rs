//! The feeds that are the same for every subscriber. Each event is made into JSON once, for all of them.

use std::sync::{Arc, OnceLock};

use animesh_fullnode::Event;
use animesh_wire::{Header, Height};
use serde_json::{Value, json};
use tokio::sync::broadcast::{self, error::RecvError};

use super::subscriptions::Subscriber;
use crate::api::Feed;
use crate::context::Context;
use crate::limits::{BACKLOG, MAX_HEADS_PER_STEP};

/// An event's JSON. `None` says that events were lost on their way here.
type Item = Option<Arc<str>>;

/// Nothing is allocated or run until someone subscribes.
#[derive(Default)]
pub(super) struct Feeds {
    /// One for each [`Feed`] before mail.
    channels: [OnceLock<broadcast::Sender<Item>>; Feed::Mail as usize],
    started: OnceLock<()>,
}

pub(super) async fn forward(mut events: broadcast::Receiver<Item>, subscriber: Subscriber) {
    while let Ok(Some(event)) = events.recv().await {
        subscriber.notify(&event).await;
    }
    subscriber.close("this client fell too far behind its subscription").await;
}

impl Feeds {
    /// The events from now on, or `None` for mail and named topics, which are each subscriber's own.
    pub(super) fn subscribe(self: &Arc<Self>, node: &Arc<Context>, feed: Feed) -> Option<broadcast::Receiver<Item>> {
        let events = self.channels.get(feed as usize)?.get_or_init(|| broadcast::Sender::new(BACKLOG)).subscribe();
        let run = || self.clone().run(node.clone(), node.backend.subscribe(), node.backend.head());
        self.started.get_or_init(|| node.endpoint.spawn(run()));
        Some(events)
    }

    fn subscribed(&self, feed: Feed) -> Option<&broadcast::Sender<Item>> {
        self.channels[feed as usize].get().filter(|channel| channel.receiver_count() > 0)
    }

    fn publish(&self, feed: Feed, event: impl FnOnce() -> Value) {
        if let Some(channel) = self.subscribed(feed) {
            _ = channel.send(Some(event().to_string().into()));
        }
    }

    async fn run(self: Arc<Self>, node: Arc<Context>, mut events: broadcast::Receiver<Event>, mut head: Header) {
        let mut dropped = 0;
        loop {
            match events.recv().await {
                Ok(Event::Tx(hash)) => self.publish(Feed::PendingTxs, || json!(hash)),
                Ok(Event::Share(id)) => self.publish(Feed::Shares, || json!(id)),
                Ok(Event::Connected(id)) => self.publish(Feed::Peers, || json!({"event": "connected", "nodeId": id})),
                Ok(Event::Disconnected(id)) => {
                    self.publish(Feed::Peers, || json!({"event": "disconnected", "nodeId": id}))
                }
                Ok(Event::Reorganised { depth }) => dropped = depth,
                Ok(Event::Head(tip)) => {
                    let (old, dropped) = (std::mem::replace(&mut head, *tip), std::mem::take(&mut dropped));
                    if self.subscribed(Feed::NewHeads).is_some() {
                        self.publish_heads(&node, old, head, dropped).await;
                    }
                }
                Ok(_) => {}
                Err(RecvError::Lagged(_)) => {
                    for channel in self.channels.iter().filter_map(OnceLock::get) {
                        _ = channel.send(None);
                    }
                    (events, head, dropped) = (events.resubscribe(), node.backend.head(), 0);
                }
                Err(RecvError::Closed) => return,
            }
        }
    }

    /// Publishes each block from where the chain left `old`'s branch up to `tip`. The first says what was dropped.
    async fn publish_heads(&self, node: &Arc<Context>, old: Header, tip: Header, dropped: u64) {
        let fork = Height(old.height.0.saturating_sub(dropped));
        let Ok(chain) = node.chain().cloned() else { return };
        let walk = move || {
            let mut headers = vec![tip];
            while let Some(last) =
                headers.last().filter(|last| last.height > fork.next() && headers.len() < MAX_HEADS_PER_STEP)
                && let Some(parent) = chain.chain().header(last.parent)?
            {
                headers.push(parent.header);
            }
            Ok::<_, animesh_chain::StoreError>(headers)
        };
        let headers =
            if tip.height == fork.next() { Ok(Ok(vec![tip])) } else { node.endpoint.0.tasks.blocking(walk).await };
        let mut reorg = (dropped > 0).then(|| json!({"depth": dropped, "forkHeight": fork, "oldHead": old.hash()}));
        for header in headers.into_iter().flatten().flatten().rev() {
            let mut event = json!(header);
            if let Some(reorg) = reorg.take() {
                event["reorg"] = reorg;
            }
            self.publish(Feed::NewHeads, || event);
        }
    }
}
