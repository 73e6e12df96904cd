//! A room's topic, which all of its members on this node share.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use animesh_p2p::topics::{MAX_MESSAGE, Message, Topic, TopicError, Topics, Verdict};
use animesh_wire::Hash;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::sleep;
use tracing::warn;

use super::active::Active;
use super::envelope::{OVERHEAD, epoch_of};
use super::schedule::Schedule;
use crate::context::HostContext;
use crate::limits::MAX_ROOM_TEXT;

const NAME_DOMAIN: &[u8] = b"animesh/1 room topic";
/// The pause before a subscription that was refused is tried again.
const RETRY: Duration = Duration::from_secs(1);

const _: () = assert!(MAX_ROOM_TEXT + OVERHEAD <= MAX_MESSAGE);

#[derive(Default)]
pub(super) struct RoomTopics(Mutex<HashMap<Hash, Weak<RoomTopic>>>);

pub(super) struct RoomTopic {
    pub topic: Topic,
    members: Mutex<Vec<Weak<Active>>>,
    /// Dropping this ends the subscription.
    _wanted: oneshot::Sender<()>,
}

impl RoomTopics {
    /// The topic of `room`, which is followed until its last holder drops it.
    pub fn follow(&self, cx: &HostContext, room: Hash) -> Arc<RoomTopic> {
        let mut followed = self.0.lock();
        followed.retain(|_, topic| topic.strong_count() > 0);
        if let Some(topic) = followed.get(&room).and_then(Weak::upgrade) {
            return topic;
        }
        let name = format!("room/{}", hex::encode(Hash::of_parts(&[NAME_DOMAIN, &room.0])));
        let (topics, topic, (_wanted, dropped)) = (cx.endpoint.topics(), Topic::unsigned(&name), oneshot::channel());
        let shared = Arc::new(RoomTopic { topic: topic.clone(), members: Mutex::default(), _wanted });
        let weak = Arc::downgrade(&shared);
        followed.insert(room, weak.clone());
        cx.endpoint.spawn(async move {
            tokio::select! {
                _ = dropped => {}
                () = subscribe(topics, topic, weak) => {}
            }
        });
        shared
    }
}

impl RoomTopic {
    pub fn add(&self, member: &Arc<Active>) {
        let mut members = self.members.lock();
        members.retain(|member| member.strong_count() > 0);
        members.push(Arc::downgrade(member));
    }
}

fn members(topic: &Weak<RoomTopic>) -> Vec<Arc<Active>> {
    topic.upgrade().map(|topic| topic.members.lock().iter().filter_map(Weak::upgrade).collect()).unwrap_or_default()
}

/// Only what has no envelope's length is rejected: an honest relay may be in another epoch, or in none.
fn validate(topic: &Weak<RoomTopic>, envelope: &[u8]) -> Verdict {
    if epoch_of(envelope).is_none() {
        return Verdict::Reject;
    }
    let members = members(topic);
    if members.iter().any(|member| member.opens(envelope)) {
        return Verdict::Accept;
    }
    // Either we or its sender may be behind.
    members.iter().for_each(|member| member.plan(Schedule::on_activity));
    Verdict::Ignore
}

async fn subscribe(topics: Topics, topic: Topic, shared: Weak<RoomTopic>) {
    let mut has_warned = false;
    let mut subscription = loop {
        let shared = shared.clone();
        match topics.subscribe_with(&topic, move |message: &Message| validate(&shared, &message.data)) {
            Ok(subscription) => break subscription,
            // The subscription of a room that was just left is still ending.
            Err(TopicError::HasValidator) => {}
            Err(TopicError::Stopped) => return,
            Err(why) if !std::mem::replace(&mut has_warned, true) => warn!("a room's messages will come late: {why}"),
            Err(_) => {}
        }
        sleep(RETRY).await;
    };
    while let Some(received) = subscription.recv().await {
        for member in members(&shared) {
            match &received {
                Ok(message) => member.deliver(message.data.clone()),
                Err(_) => member.plan(Schedule::on_activity),
            }
        }
    }
}
