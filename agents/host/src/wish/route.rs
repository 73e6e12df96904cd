//! From what a user typed to a key and a stream.
//!
//! A contact's whole key outranks whatever the directory lists under its id. An id that two keys claim is never guessed.

use std::io;
use std::time::Duration;

use animesh_mxp::Pipe;
use animesh_overlay::protocol;
use animesh_wire::NodeId;
use animesh_wish::limits::PUNCH_TIME;
use animesh_wish::{Contact, Peer, Url, rendezvous, tls};
use tokio::io::AsyncWriteExt;

use super::agent::{WishAgent, contact_of};
use crate::context::HostContext;
use crate::directory::{Entry, Listing};
use crate::error::HostError;

/// How long a hole is punched when the overlay stands ready as the fallback.
const BRIEF_PUNCH: Duration = Duration::from_secs(5);
/// Nodes that are tried for an agent that has moved and is still listed where it was.
const MAX_NODES: usize = 3;

/// The contacts of `from`, and the agents of this node, that go by `text`.
pub(super) fn trusted(cx: &HostContext, from: &WishAgent, text: &str) -> Result<Vec<Contact>, HostError> {
    let card = cx.roster.resolve(from.me().name(), text)?;
    let bare = from.keys().into_iter().filter(|key| key.id() == text || key.name().eq_ignore_ascii_case(text));
    Ok(card.iter().map(contact_of).chain(bare).collect())
}

/// The agent that `from` means by `text`, and whether its key is a contact's or one of this node's.
pub(super) async fn identify(cx: &HostContext, from: &WishAgent, text: &str) -> io::Result<(Contact, bool)> {
    let mut found = trusted(cx, from, text).map_err(io::Error::other)?;
    let is_trusted = !found.is_empty();
    if !is_trusted {
        found.extend(cx.overlay.find(text).await.iter().filter_map(listed));
    }
    match found.first() {
        Some(first) if found.iter().all(|other| other == first) => Ok((first.clone(), is_trusted)),
        Some(_) => Err(io::Error::other(format!("several keys go by {text:?}; trust the right card, and give its id"))),
        None => Err(io::Error::other(format!(
            "{text:?} is neither a contact nor in the directory; check the id, or trust its card or its key"
        ))),
    }
}

fn listed(listing: &Listing) -> Option<Contact> {
    if let Entry::Hosted(card) = &listing.entry { Some(contact_of(card)) } else { None }
}

/// Reaches `peer` at `url`, or over the overlay if there is none or a rendezvous fails. Says which route it took.
pub(super) async fn reach(
    cx: &HostContext,
    from: &WishAgent,
    peer: &Peer,
    url: Option<&Url>,
) -> io::Result<(Box<dyn Pipe>, &'static str)> {
    let Some(Url { address, is_rendezvous, .. }) = url else { return Ok((circuit(cx, peer).await?, "mesh")) };
    let explain =
        |why: io::Error| io::Error::new(why.kind(), format!("cannot reach {} at {address}: {why}", peer.id()));
    if !is_rendezvous {
        return Ok((Box::new(tls::connect(address, peer.id()).await.map_err(explain)?), "direct"));
    }
    let is_listed = !cx.overlay.lookup(peer.id()).is_empty();
    match rendezvous::connect(address, from.me().id(), peer, if is_listed { BRIEF_PUNCH } else { PUNCH_TIME }).await {
        Ok(stream) => Ok((Box::new(stream), "rendezvous")),
        Err(why) => match circuit(cx, peer).await {
            Err(error) if error.kind() != io::ErrorKind::ResourceBusy => Err(explain(why)),
            circuit => Ok((circuit?, "mesh")),
        },
    }
}

async fn circuit(cx: &HostContext, peer: &Peer) -> io::Result<Box<dyn Pipe>> {
    let (overlay, id) = (&cx.overlay, peer.id());
    let Peer::Known(contact) = peer else { return Err(io::Error::other("the wishp dialect needs a wish:// URL")) };
    let nodes: Vec<NodeId> = match cx.roster.by_id(id) {
        Some(ours) if contact_of(ours.card()) == *contact => vec![overlay.node_id()],
        _ => {
            overlay.find(id).await.iter().filter(|it| listed(it).as_ref() == Some(contact)).map(|it| it.node).collect()
        }
    };
    let mut failure = io::Error::other("no node lists it; it is offline, unlisted or on another network");
    for node in nodes.into_iter().take(MAX_NODES) {
        match overlay.connect(node, protocol::WISH).await {
            Ok(mut circuit) => {
                circuit.write_all(&[&[id.len() as u8], id.as_bytes()].concat()).await?;
                return Ok(Box::new(circuit));
            }
            // A node that is there and full says more than one where the agent may once have been.
            Err(_) if failure.kind() == io::ErrorKind::ResourceBusy => {}
            Err(error) => failure = error,
        }
    }
    Err(io::Error::new(failure.kind(), format!("cannot reach {id}: {failure}")))
}
