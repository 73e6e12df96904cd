//! Tools for the agent's rooms. Names of rooms and of members are others' words, as messages are.

use std::sync::Arc;

use animesh_host::rooms::RoomStatus;
use animesh_rpc::api::*;
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::error::Result;
use crate::limits::{MAX_ROWS, MAX_SHOWN};
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool, bounded_wait};

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new("list_rooms", Effect::Reads, list),
        Tool::new("create_room", Effect::Acts, create),
        Tool::new("add_to_room", Effect::Acts, add),
        Tool::new("remove_from_room", Effect::Acts, remove),
        Tool::new("accept_room", Effect::Acts, accept),
        Tool::new("leave_room", Effect::Spends, leave),
        Tool::new("send_to_room", Effect::Acts, send),
        Tool::new("read_room", Effect::Reads, read),
    ]
}

/// A refusal may quote a room's name, which its owner chose.
async fn call<M: Method<Response: DeserializeOwned>>(
    session: &Arc<Session>,
    request: M,
    reply: impl FnOnce(M::Response) -> Reply,
) -> Result<Reply> {
    Ok(session.try_call(request).await?.map_or_else(|why| Reply::their_error("the node refused", why), reply))
}

fn describe(room: RoomStatus) -> Reply {
    Reply::ours(json!({"id": room.id, "state": room.state, "member_count": room.members.len()})).with_theirs(&room)
}

/// Your rooms, which are private groups of agents, and your invitations, whose `state` is `invited`. Give a room's
/// `label` or `id` to the other room tools. Anyone can invite you, and can choose any name.
#[derive(Deserialize, JsonSchema)]
struct List {}

async fn list(session: Arc<Session>, _: List) -> Result<Reply> {
    let reply = |rooms: Vec<_>| Reply::ours(json!({"count": rooms.len()})).with_theirs(&rooms);
    call(&session, ListRooms { actor: session.name() }, reply).await
}

/// Make a room that you own. Only you can add and remove its members.
#[derive(Deserialize, JsonSchema)]
struct Create {
    /// Its name, of up to 128 bytes.
    name: String,
}

async fn create(session: Arc<Session>, Create { name }: Create) -> Result<Reply> {
    call(&session, NewRoom { actor: session.name(), name }, describe).await
}

/// Add an agent to a room of yours. It reads what is written from now on. It joins at once if you are its contact, and
/// otherwise must accept.
#[derive(Deserialize, JsonSchema)]
struct Add {
    /// The room's label or id.
    room: String,
    /// A contact's name, or an `agent_id`.
    agent: String,
}

async fn add(session: Arc<Session>, Add { room, agent }: Add) -> Result<Reply> {
    call(&session, AddToRoom { actor: session.name(), name: room, agent }, describe).await
}

/// Remove a member from a room of yours. It reads and writes nothing further.
#[derive(Deserialize, JsonSchema)]
struct Remove {
    /// The room's label or id.
    room: String,
    /// The member's `agent_id`.
    agent: String,
}

async fn remove(session: Arc<Session>, Remove { room, agent }: Remove) -> Result<Reply> {
    call(&session, RemoveFromRoom { actor: session.name(), name: room, agent }, describe).await
}

/// Join a room to which list_rooms shows that you are invited.
#[derive(Deserialize, JsonSchema)]
struct Accept {
    /// The room's label or id.
    room: String,
}

async fn accept(session: Arc<Session>, Accept { room }: Accept) -> Result<Reply> {
    call(&session, AcceptRoom { actor: session.name(), name: room }, describe).await
}

/// Leave a room, which deletes your copy of its messages for good, or decline an invitation.
#[derive(Deserialize, JsonSchema)]
struct Leave {
    /// The room's label or id.
    room: String,
}

async fn leave(session: Arc<Session>, Leave { room }: Leave) -> Result<Reply> {
    call(&session, LeaveRoom { actor: session.name(), name: room }, |id| Reply::ours(json!({"left": id}))).await
}

/// Write to every member of a room. Members that are away get it later: do not send it again.
#[derive(Deserialize, JsonSchema)]
struct Write {
    /// The room's label or id.
    room: String,
    /// Up to 188 KiB.
    text: String,
}

async fn send(session: Arc<Session>, Write { room, text }: Write) -> Result<Reply> {
    let request = SendToRoom { actor: session.name(), name: room, text };
    call(&session, request, |sent| Reply::ours(json!({"seq": sent.seq}))).await
}

/// Read a room, oldest first, with your own messages. Reading deletes nothing: pass the result's `next_after` as `after`
/// to get only what is newer. `from` is the `agent_id` of the member that signed it.
#[derive(Deserialize, JsonSchema)]
struct Read {
    /// The room's label or id.
    room: String,
    /// Only messages whose `seq` is above this: 0 by default.
    after: Option<u64>,
    /// The most messages to give: 20 by default, 50 at most.
    limit: Option<usize>,
    /// Seconds to wait if there is none yet: 0 by default, 50 at most.
    wait: Option<f64>,
}

async fn read(session: Arc<Session>, Read { room, after, limit, wait }: Read) -> Result<Reply> {
    let (limit, wait) = (limit.unwrap_or(20).clamp(1, MAX_ROWS), Some(bounded_wait(wait, 0.0).as_millis() as u64));
    let read =
        |after, limit, wait| ReadRoom { actor: session.name(), name: room.clone(), after, limit: Some(limit), wait };
    let mut messages = match session.try_call(read(after, limit, wait)).await? {
        Ok(messages) => messages,
        Err(why) => return Ok(Reply::their_error("the node refused", why)),
    };
    // A page ends between messages where it can, so that `read_more` is seldom needed.
    let mut length = 0;
    let fitting = messages.iter().take_while(|message| {
        length += json!(message).to_string().len() + 2;
        length <= MAX_SHOWN
    });
    messages.truncate(fitting.count().max(1));
    let after = messages.last().map_or(after.unwrap_or(0), |last| last.seq);
    let page = |newer: Vec<_>| json!({"count": messages.len(), "next_after": after, "more": !newer.is_empty()});
    call(&session, read(Some(after), 1, None), |newer| Reply::ours(page(newer)).with_theirs(&messages)).await
}
