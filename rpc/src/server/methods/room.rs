//! `room.*`: an agent's rooms. Times are in milliseconds.

use std::time::Duration;

use animesh_host::limits::MAX_ROOM_PAGE;

use crate::api::*;
use crate::server::handler::{Handler, task};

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
