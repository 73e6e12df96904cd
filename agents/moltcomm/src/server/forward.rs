//! The relay: frames for others go on with their bytes unchanged, and in their order.
//!
//! Repeats are passed on, since only the recipient can tell a retry that it needs from one that it does not.

use std::sync::Arc;
use std::time::Instant;

use super::connection::Connection;
use super::pending::InboundFrame;
use super::state::State;
use crate::{Code, Id, Message, Refusal};

/// Passes a frame on, or queues it. Gives its recipient if that now needs a task to find a route and [`flush`].
pub(super) fn forward(state: &State, frame: InboundFrame, message: Message) -> Result<Option<Id>, Refusal> {
    let unreachable = || message.refuse(Code::NotForMe, "that id is neither here nor reachable from here");
    let to = message.to().ok_or_else(unreachable)?;
    let client = state.client(to);
    let return_path = {
        let (mut registry, now) = (state.registry.lock(), Instant::now());
        match message.body().echo() {
            Some(echo) => registry.return_path(to, echo, now),
            None => {
                registry.record_return_path(&message, &frame.conn, now);
                None
            }
        }
    };
    // A requester may be registered on one connection and waiting on another.
    if let Some(requester) =
        return_path.filter(|requester| client.as_ref().is_none_or(|client| !Arc::ptr_eq(client, requester)))
    {
        let passed = relay(&frame, &requester, unreachable);
        return client.map_or(passed, |client| relay(&frame, &client, unreachable)).map(|()| None);
    }
    if let Some(client) = client {
        return relay(&frame, &client, unreachable).map(|()| None);
    }
    if state.network.is_none() || frame.conn.inbound().is_none() {
        return Err(unreachable());
    }
    let frame = frame.wait_in(&state.for_route, &message)?;
    let mut waiting = state.waiting.lock();
    let unrouted = (!waiting.contains_key(to)).then(|| to.clone());
    waiting.entry(to.clone()).or_default().push((frame, unreachable()));
    Ok(unrouted)
}

/// Sends the frames that wait for `to` on `conn`, or refuses them if there is none. Says whether more have come
/// since.
pub(super) fn flush(state: &State, to: &Id, conn: Option<Arc<Connection>>) -> bool {
    let frames = state.waiting.lock().get_mut(to).map(std::mem::take).unwrap_or_default();
    for (frame, unreachable) in frames {
        let passed = match &conn {
            Some(conn) => relay(&frame, conn, || unreachable),
            None => Err(unreachable),
        };
        if let Err(refusal) = passed {
            frame.conn.refuse(&refusal);
        }
    }
    let mut waiting = state.waiting.lock();
    let has_more = waiting.get(to).is_some_and(|frames| !frames.is_empty());
    if !has_more {
        waiting.remove(to);
    }
    has_more
}

fn relay(frame: &InboundFrame, conn: &Connection, unreachable: impl FnOnce() -> Refusal) -> Result<(), Refusal> {
    match conn.send(&frame.json) {
        true => Ok(()),
        false if conn.is_open() => {
            Err(Refusal { code: Code::RateLimit, detail: "the recipient is too far behind".into(), ..unreachable() })
        }
        false => Err(unreachable()),
    }
}
