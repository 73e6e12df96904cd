//! `room.*`: an agent's rooms. Times are in milliseconds.

use std::time::Duration;

use animesh_host::limits::MAX_ROOM_PAGE;
use animesh_host::rooms::Room;
use futures_util::StreamExt;

use crate::api::*;
use crate::server::handler::{Handler, task};
use crate::server::subscriptions::Subscriber;

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(async |node, NewRoom { actor, name }| {
            Ok(node.agents.open(&actor)?.create_room(&name).await?.status().await?)
        }),
        task(async |node, AddToRoom { actor, name, agent }| {
            let room = node.agents.open(&actor)?.room(&name).await?;
            room.add(&agent).await?;
            Ok(room.status().await?)
        }),
        task(async |node, RemoveFromRoom { actor, name, agent }| {
            let room = node.agents.open(&actor)?.room(&name).await?;
            room.remove(&agent).await?;
            Ok(room.status().await?)
        }),
        task(async |node, ListRooms { actor }| Ok(node.agents.open(&actor)?.rooms().await?)),
        task(async |node, AcceptRoom { actor, name }| {
            Ok(node.agents.open(&actor)?.accept_room(&name).await?.status().await?)
        }),
        task(async |node, LeaveRoom { actor, name }| {
            let room = node.agents.open(&actor)?.room(&name).await?;
            let id = room.id();
            room.leave().await?;
            Ok(id)
        }),
        task(async |node, SendToRoom { actor, name, text }| {
            Ok(node.agents.open(&actor)?.room(&name).await?.send(text).await?)
        }),
        task(async |node, ReadRoom { actor, name, after, limit, wait }| {
            let (room, wait) = (node.agents.open(&actor)?.room(&name).await?, Duration::from_millis(wait.unwrap_or(0)));
            Ok(room.read_page(after.unwrap_or(0), limit.unwrap_or(MAX_ROOM_PAGE), wait).await?)
        }),
    ]
}

/// Messages are read from the disk at the subscriber's pace, so none is missed.
pub(super) async fn deliver(room: Room, after: u64, subscriber: Subscriber) {
    let mut messages = room.messages(after);
    while let Some(Ok(message)) = messages.next().await {
        subscriber.notify(&serde_json::to_string(&message).expect("its keys are strings")).await;
    }
    subscriber.close("the agent is no longer in the room, or cannot read it").await;
}
