//! Finding another agent's node, and calling it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use animesh_overlay::Stream;
use animesh_wire::cbor::{self, Value};
use animesh_wire::{Hash, NodeId};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{PROTOCOL, decode, expect, take_turns, write};
use crate::calls::{Caller, reach};
use crate::card::{Card, ExtendedCard};
use crate::context::HostContext;
use crate::limits::{MAX_ROOM_REQUEST, MAX_ROOM_TURNS, MAX_ROOMS, ROOM_CHANGE_WAIT};
use crate::rooms::agent_rooms::AgentRooms;
use crate::rooms::error::RoomError;
use crate::rooms::exchange::Exchange;
use crate::rooms::wire::{CALLER_DOMAIN, Request};

/// How long after its start a node waits for its directory to list a member.
const DIRECTORY_WAIT: Duration = Duration::from_secs(5);
/// How long an unlisted agent waits for its contacts' invitations, and any agent for a card.
const INVITATIONS_WAIT: Duration = Duration::from_secs(3);
const CARD_WAIT: Duration = Duration::from_secs(20);

/// Says who calls whom, and about which room.
async fn introduce(rooms: &AgentRooms, stream: &mut Stream, to: Hash, room: Option<Hash>) -> io::Result<()> {
    let (agent, nodes) = (rooms.agent().map_err(io::Error::other)?, [rooms.cx.overlay.node_id(), stream.remote_id()]);
    let request = cbor::encode(&Request { to, caller: Some(Caller::new(CALLER_DOMAIN, &agent.key, nodes, to)), room });
    write(stream, &request).await
}

/// Gives `peer` what it lacks of `room`, and takes what we lack.
pub(in crate::rooms) async fn catch_up(
    rooms: &Arc<AgentRooms>,
    room: Hash,
    peer: Hash,
    hint: Option<NodeId>,
) -> io::Result<()> {
    // A node that has just started has an empty directory, which does not mean that the peer is away.
    let (cx, mut changes) = (&rooms.cx, rooms.cx.overlay.changes());
    let is_unknown =
        || hint.is_none() && cx.roster.by_identity(peer).is_none() && cx.overlay.of_identity(peer).is_empty();
    let listed = async { while is_unknown() && changes.changed().await.is_ok() {} };
    _ = timeout(DIRECTORY_WAIT.saturating_sub(rooms.streams.started.elapsed()), listed).await;
    let _permit = rooms.streams.calling.acquire().await;
    let talk = |mut stream| async move {
        introduce(rooms, &mut stream, peer, Some(room)).await?;
        take_turns(rooms, &mut stream, Exchange::new(room, peer), None, MAX_ROOM_TURNS).await
    };
    reach(&rooms.cx, PROTOCOL, peer, hint, talk).await
}

/// Tells the owner that the agent has left. If that fails, the owner hears of it when it next calls.
pub(in crate::rooms) async fn tell_owner(rooms: &Arc<AgentRooms>, room: Hash, owner: Hash) {
    if owner != rooms.identity {
        _ = timeout(ROOM_CHANGE_WAIT, catch_up(rooms, room, owner, None)).await;
    }
}

/// No owner can find an unlisted agent, so that asks its contacts whether they have added it to a room.
pub(in crate::rooms) async fn fetch_invitations(rooms: &Arc<AgentRooms>) {
    let Some(agent) = rooms.agent().ok().filter(|agent| !agent.is_listed) else { return };
    let mut asking = JoinSet::new();
    for owner in rooms.cx.roster.contacts(agent.card().name()).iter().map(Card::identity) {
        let rooms = rooms.clone();
        asking.spawn(async move {
            let rooms = &rooms;
            let ask = |mut stream| async move {
                introduce(rooms, &mut stream, owner, None).await?;
                let answer = expect(&mut stream, MAX_ROOM_REQUEST).await?;
                Value::parse(&answer)
                    .and_then(|ids| ids.list(MAX_ROOMS, cbor::Decode::decode))
                    .map_err(io::Error::other)
            };
            for room in reach(&rooms.cx, PROTOCOL, owner, None, ask).await? {
                if rooms.active(room).is_none() {
                    catch_up(rooms, room, owner, None).await?;
                }
            }
            io::Result::Ok(())
        });
    }
    _ = timeout(INVITATIONS_WAIT, async { while asking.join_next().await.is_some() {} }).await;
}

/// `card` with the extension that its agent's node gives.
pub(in crate::rooms) async fn fetch_extension(cx: &HostContext, card: &Card) -> Result<Card, RoomError> {
    let ask = |mut stream| async move {
        write(&mut stream, &cbor::encode(&Request { to: card.identity(), caller: None, room: None })).await?;
        let ExtendedCard(fetched) = decode(&expect(&mut stream, MAX_ROOM_REQUEST).await?)?;
        let is_theirs = fetched.identity() == card.identity() && fetched.has_kem_key();
        if is_theirs { Ok(fetched) } else { Err(io::Error::other("its node gave a card without one")) }
    };
    cx.overlay.find(&card.mxp_id().to_string()).await;
    let fetched = timeout(CARD_WAIT, reach(cx, PROTOCOL, card.identity(), None, ask))
        .await
        .unwrap_or_else(|late| Err(late.into()));
    fetched.map_err(|why| {
        let why = match why.kind() {
            ErrorKind::Unsupported => {
                "its node runs a version without rooms, such as 0.1.0, and must be upgraded".into()
            }
            _ => format!("{why}. Try again when it is online, or trust a card that a version with rooms has printed"),
        };
        RoomError::NoKey { agent: card.agent_id(), why }
    })
}
