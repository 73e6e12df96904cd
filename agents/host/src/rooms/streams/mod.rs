//! The named stream on which agents fetch each other's cards, hand over invitations, and catch up.

mod answering;
mod calling;

use std::io::{self};
use std::sync::Arc;

use animesh_overlay::Stream;
use animesh_wire::cbor;
use tokio::time::timeout;

pub(super) use self::calling::{catch_up, fetch_extension, fetch_invitations, tell_owner};
use super::agent_rooms::AgentRooms;
use super::exchange::Exchange;
use super::schedule::Schedule;
use super::wire::Turn;
use crate::calls::{read_frame, write_frame};
use crate::limits::*;

const PROTOCOL: &str = "animesh/rooms/1";

async fn take_turns(
    rooms: &Arc<AgentRooms>,
    stream: &mut Stream,
    mut exchange: Exchange,
    mut theirs: Option<Vec<u8>>,
    most: usize,
) -> io::Result<()> {
    for _ in 0..most {
        let is_answered = theirs.is_some();
        // Each card in a turn costs two signature checks.
        let decoding = rooms.cx.endpoint.0.tasks.blocking(move || theirs.as_deref().map(decode::<Turn>).transpose());
        let turn = decoding.await.map_err(io::Error::other)??;
        let is_news = turn.as_ref().is_some_and(Turn::has_items);
        let step = rooms.run(move |store, cx| {
            let ours = exchange.step(store, cx, turn.as_ref())?;
            Ok((exchange, ours.map(|turn| cbor::encode(&turn))))
        });
        let ours;
        (exchange, ours) = step.await.map_err(io::Error::other)?;
        if let Some(active) = rooms.active(exchange.room).filter(|_| is_news) {
            active.plan(Schedule::on_activity);
        }
        let Some(ours) = ours else { return Ok(()) };
        write(stream, &ours).await?;
        theirs = read(stream, MAX_ROOM_TURN).await?;
        if theirs.is_none() {
            return if is_answered { Ok(()) } else { Err(absent()) };
        }
    }
    Err(io::Error::other("there is more than one stream carries"))
}

fn absent() -> io::Error {
    io::Error::other("the agent is not at that node")
}

fn decode<T: for<'a> cbor::Decode<'a>>(frame: &[u8]) -> io::Result<T> {
    cbor::decode(frame).map_err(io::Error::other)
}

async fn write(stream: &mut Stream, frame: &[u8]) -> io::Result<()> {
    timeout(ROOM_TURN_TIMEOUT, write_frame(stream, frame)).await?
}

async fn read(stream: &mut Stream, limit: usize) -> io::Result<Option<Vec<u8>>> {
    timeout(ROOM_TURN_TIMEOUT, read_frame(stream, limit)).await?
}

async fn expect(stream: &mut Stream, limit: usize) -> io::Result<Vec<u8>> {
    read(stream, limit).await?.ok_or_else(absent)
}
