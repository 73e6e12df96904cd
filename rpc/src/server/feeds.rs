//! `subscribe` and `unsubscribe`, and the feeds behind them. Each event is made into JSON once, for all its subscribers.

use std::sync::{Arc, OnceLock};

use animesh_wire::{Header, Height};
use serde_json::{Value, json};
use tokio::sync::broadcast::{self, error::RecvError};

use super::guard::Access;
use super::limits::{BACKLOG, MAX_HEADS_PER_STEP};
use super::method::{Fault, Method, Outcome, Params, reply};
use super::shape::*;
use super::socket::Subscriber;
use crate::context::Context;
use animesh_fullnode::Event;

/// The feeds that are the same for everyone.
const TOPICS: [&str; 4] = ["newHeads", "pendingTxs", "shares", "peers"];

pub(super) const METHODS: &[Method] = &[
    Method::named(
        "subscribe",
        "Starts a subscription on /ws and gives its id; `agent` and `after` are for mail, which needs the token",
    )
    .takes(&[
        ("topic", Word(&["newHeads", "pendingTxs", "shares", "peers", "mail"])),
        ("agent", Maybe(&Text)),
        ("after", Maybe(&Count)),
    ])
    .gives(Text)
    .task(Access::Open, |node, params| Box::pin(async move { subscribe(&node, &params) })),
    Method::named("unsubscribe", "Ends a subscription, and says whether there was one")
        .takes(&[("subscription", Text)])
        .gives(Bool)
        .task(Access::Open, |_, params| {
            Box::pin(async move { reply(params.socket()?.unsubscribe(&params.get::<String>(0)?)) })
        }),
];

/// `None` says that events were lost on their way here.
type News = Option<Arc<str>>;

/// Nothing is allocated or run until someone subscribes.
#[derive(Default)]
pub(super) struct Feeds {
    topics: [OnceLock<broadcast::Sender<News>>; TOPICS.len()],
    started: OnceLock<()>,
}

fn subscribe(node: &Arc<Context>, params: &Params) -> Outcome {
    let (socket, topic) = (params.socket()?, params.get::<String>(0)?);
    if topic == "mail" {
        return super::molt::subscribe(node, params);
    }
    let Some(place) = TOPICS.iter().position(|known| *known == topic) else {
        return Err(Fault::params(format!("`topic` must be one of {} and mail", TOPICS.join(", "))));
    };
    let feeds = socket.feeds();
    let news = feeds.topics[place].get_or_init(|| broadcast::Sender::new(BACKLOG)).subscribe();
    feeds.started.get_or_init(|| {
        node.endpoint.spawn(feeds.clone().run(node.clone(), node.chain.subscribe(), node.chain.head()))
    });
    reply(socket.subscribe(|subscriber| pass_on(news, subscriber))?)
}

pub(super) async fn pass_on(mut news: broadcast::Receiver<News>, subscriber: Subscriber) {
    while let Ok(Some(event)) = news.recv().await {
        subscriber.notify(&event).await;
    }
    subscriber.give_up("this client fell too far behind its subscription").await;
}

impl Feeds {
    fn listened_to(&self, topic: &str) -> Option<&broadcast::Sender<News>> {
        self.topics[TOPICS.iter().position(|known| *known == topic)?].get().filter(|feed| feed.receiver_count() > 0)
    }

    fn tell(&self, topic: &str, event: impl FnOnce() -> Value) {
        if let Some(feed) = self.listened_to(topic) {
            _ = feed.send(Some(event().to_string().into()));
        }
    }

    async fn run(self: Arc<Self>, node: Arc<Context>, mut events: broadcast::Receiver<Event>, mut head: Header) {
        let mut dropped = 0;
        loop {
            match events.recv().await {
                Ok(Event::Tx(hash)) => self.tell("pendingTxs", || json!(hash)),
                Ok(Event::Share(id)) => self.tell("shares", || json!(id)),
                Ok(Event::Connected(id)) => self.tell("peers", || json!({"event": "connected", "nodeId": id})),
                Ok(Event::Disconnected(id)) => self.tell("peers", || json!({"event": "disconnected", "nodeId": id})),
                Ok(Event::Reorganised { depth }) => dropped = depth,
                Ok(Event::Head(tip)) => {
                    let (old, dropped) = (std::mem::replace(&mut head, *tip), std::mem::take(&mut dropped));
                    if self.listened_to("newHeads").is_some() {
                        self.tell_heads(&node, old, head, dropped).await;
                    }
                }
                Ok(_) => {}
                Err(RecvError::Lagged(_)) => {
                    self.topics.iter().filter_map(OnceLock::get).for_each(|feed| _ = feed.send(None));
                    (events, head, dropped) = (events.resubscribe(), node.chain.head(), 0);
                }
                Err(RecvError::Closed) => return,
            }
        }
    }

    /// Tells of each block from where the chain left `old`'s branch up to `tip`. The first says what was dropped.
    async fn tell_heads(&self, node: &Arc<Context>, old: Header, tip: Header, dropped: u64) {
        let fork = Height(old.height.0.saturating_sub(dropped));
        let chain = node.chain.clone();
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
            reorg.take().into_iter().for_each(|reorg| event["reorg"] = reorg);
            self.tell("newHeads", || event);
        }
    }
}
