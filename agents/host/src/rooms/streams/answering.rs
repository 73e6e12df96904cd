//! Answering the streams that other agents open.

use std::io::{self, ErrorKind};
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Instant;

use animesh_overlay::Stream;
use animesh_wire::cbor;
use tokio::time::timeout;

use super::{PROTOCOL, absent, decode, expect, take_turns, write};
use crate::calls::answer_all;
use crate::card::ExtendedCard;
use crate::limits::{MAX_ROOM_REQUEST, MAX_ROOM_STRANGER_TURNS, MAX_ROOM_TURN, MAX_ROOM_TURNS, ROOM_TURN_TIMEOUT};
use crate::rooms::exchange::Exchange;
use crate::rooms::service::RoomService;
use crate::rooms::wire::{CALLER_DOMAIN, Request};

impl RoomService {
    /// Begins to answer. A listener puts a record in every directory, so a node without agents has none.
    pub(in crate::rooms) fn listen(self: &Arc<Self>) {
        let this = self.clone();
        self.streams.listening.call_once(|| answer_all(&self.cx, PROTOCOL, move |stream| this.clone().answer(stream)));
    }

    async fn answer(self: Arc<Self>, mut stream: Stream) -> io::Result<()> {
        let nodes @ [node, ours] = [stream.remote_id(), self.cx.overlay.node_id()];
        let Request { to, caller, room } = decode(&expect(&mut stream, MAX_ROOM_REQUEST).await?)?;
        let agent = self.cx.roster.by_identity(to).ok_or_else(absent)?;
        let rooms = self.of(agent.card()).map_err(io::Error::other)?;
        if caller.as_ref().is_some_and(|caller| !caller.is_proven(CALLER_DOMAIN, nodes, to)) {
            return Err(io::Error::other("the caller's proof is wrong"));
        }
        let peer = caller.map(|caller| caller.card.identity());
        let active = room.and_then(|room| rooms.active(room)).filter(|it| peer.is_some_and(|peer| it.knows(peer)));
        // An unlisted agent shows where it is only to those that share a room with it.
        if !agent.is_listed && active.is_none() && node != ours {
            return Err(absent());
        }
        let Some(peer) = peer else {
            return write(&mut stream, &cbor::encode(&ExtendedCard(agent.card().clone()))).await;
        };
        active.iter().for_each(|active| active.plan(|schedule, _| schedule.on_called(peer, node)));
        let is_member = active.is_some() || node == ours;
        let serve = async {
            let Some(room) = room else {
                let ids = rooms.run(move |store, _| Ok(store.rooms_with(peer))).await.map_err(io::Error::other)?;
                return write(&mut stream, &cbor::encode(&ids)).await;
            };
            let first = expect(&mut stream, MAX_ROOM_TURN).await?;
            let most = if is_member { MAX_ROOM_TURNS } else { MAX_ROOM_STRANGER_TURNS };
            take_turns(&rooms, &mut stream, Exchange::new(room, peer), Some(first), most).await
        };
        if is_member {
            let share = self.streams.share_of(node);
            let permits = async { (share.acquire().await, self.streams.members.acquire().await) };
            let _permits = timeout(ROOM_TURN_TIMEOUT, permits).await?;
            return serve.await;
        }
        let is_allowed = self.streams.stranger_rates.lock().take(node, 1, Instant::now()).is_ok();
        // The limiter tells its holders apart by address, for which a node's id stands in.
        let address = Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(|i| node.0[i]));
        let permit =
            is_allowed.then(|| self.streams.strangers.acquire(address.into())).ok_or(ErrorKind::ResourceBusy)?;
        permit.hold(serve).await.ok_or(ErrorKind::ResourceBusy)?
    }
}
