//! The overlay as the hub's network.
//!
//! Whatever registers here is listed as an external agent, with its record as the detail. One with a card's id counts
//! only at that card's node, where it says that the agent is being served.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use animesh_mxp::limits::MAX_DISCOVERED;
use animesh_mxp::{Claim, Code, Fault, Network, Pipe, Record, Registration, Status, Task, Uuid};
use animesh_overlay::limits::FIND_WAIT;
use animesh_overlay::protocol;
use animesh_wire::{NodeId, Topic};
use tokio::time::timeout;

use crate::card::Card;
use crate::directory::{AgentDirectory, Entry, ExternalAgent, Listing};
use crate::roster::Roster;

/// How long an unknown id is waited for when the directory has room for everything: a new record's time to arrive.
const SHORT_SEARCH: Duration = Duration::from_millis(500);
/// Bytes of a directory up to which no node on the way is taken to have left a record out.
const SMALL_DIRECTORY: usize = 2 << 20;

pub(super) struct Directory {
    pub(super) overlay: AgentDirectory,
    pub(super) roster: Arc<Roster>,
    /// Our port, which is where an SDK agent reaches those that have cards.
    pub(super) address: Option<SocketAddr>,
}

/// Who has one id, as the roster and other nodes say.
struct Claims {
    card: Option<(NodeId, Card)>,
    external: Vec<Listing>,
}

impl Directory {
    fn claims(&self, id: Uuid) -> Claims {
        let (id, own) = (id.to_string(), self.overlay.node_id());
        let mut card = self.roster.by_id(&id).map(|agent| (own, agent.card().clone()));
        let mut external = Vec::<Listing>::new();
        for listing in self.overlay.lookup(&id).into_iter().filter(|listing| listing.node != own) {
            match &listing.entry {
                Entry::Hosted(found) => card = card.or_else(|| Some((listing.node, found.clone()))),
                Entry::External(agent) if agent.topic != Topic::MXP => {}
                Entry::External(_) if external.iter().any(|other| other.node == listing.node) => {}
                Entry::External(_) => external.push(listing),
            }
        }
        Claims { card, external }
    }

    /// What a discovery shows of one id: its card, or else each node's external agent.
    fn records(&self, id: Uuid, here: Option<&Record>) -> Vec<Record> {
        let Claims { card, external } = self.claims(id);
        let remote = external.iter().filter_map(|listing| Some((listing.node, external_record(id, listing)?)));
        let mut registered = here.map(|record| (self.overlay.node_id(), record.clone())).into_iter().chain(remote);
        let at = |node: NodeId, record| Record { node: Some(node.to_string()), ..record };
        let Some((home, card)) = card else {
            let ambiguous = external.len() + usize::from(here.is_some()) > 1;
            return registered.map(|(node, record)| at(node, Record { ambiguous, ..record })).collect();
        };
        let unserved = || {
            let registration = Registration::new(id, card.name(), card.capabilities());
            Record {
                status: Status::Offline,
                ..Record::new(registration, UNIX_EPOCH + Duration::from_millis(card.issued()))
            }
        };
        let record = registered.find(|(node, _)| *node == home).map_or_else(unserved, |(_, record)| record);
        vec![at(home, Record { name: card.name().into(), address: self.address.unwrap_or(record.address), ..record })]
    }
}

/// A node lists an agent again when its status changes, and not for each heartbeat.
fn external_record(id: Uuid, listing: &Listing) -> Option<Record> {
    let Entry::External(agent) = &listing.entry else { return None };
    let record = serde_json::from_slice(&agent.detail).ok()?;
    Some(Record { id, capabilities: agent.capabilities.clone(), ambiguous: false, ..record })
}

fn id_of(listing: &Listing) -> Option<Uuid> {
    match &listing.entry {
        Entry::Hosted(card) => Some(card.mxp_id()),
        Entry::External(agent) => agent.id.parse().ok().filter(|_| agent.topic == Topic::MXP),
    }
}

impl Network for Directory {
    fn claim(&self, id: Uuid) -> Claim {
        let Claims { card, external } = self.claims(id);
        match (card, &external[..]) {
            (Some((node, _)), _) if node == self.overlay.node_id() => Claim::CardHere,
            (Some((node, _)), _) => Claim::CardAt(node.0),
            (None, []) => Claim::Nobody,
            (None, [only]) => Claim::GuestAt(only.node.0),
            (None, _) => Claim::Guests,
        }
    }

    fn search(&self, id: Uuid) -> Task<'_, Claim> {
        Box::pin(async move {
            let has_room = self.overlay.stats().directory_bytes < SMALL_DIRECTORY;
            _ = timeout(if has_room { SHORT_SEARCH } else { FIND_WAIT }, self.overlay.find(&id.to_string())).await;
            self.claim(id)
        })
    }

    fn open(&self, node: animesh_mxp::NodeId) -> Task<'_, std::io::Result<Box<dyn Pipe>>> {
        Box::pin(async move { Ok(Box::new(self.overlay.connect(NodeId(node), protocol::MXP).await?) as Box<dyn Pipe>) })
    }

    fn list(&self, record: &Record) -> Result<(), Fault> {
        let id = record.id.to_string();
        if self.roster.by_id(&id).is_some_and(|agent| !agent.is_listed) {
            return Err(Fault::new(Code::UNSUPPORTED, "an unlisted agent only calls out"));
        }
        let detail = serde_json::to_vec(&Record { capabilities: Vec::new(), ..record.clone() }).unwrap_or_default();
        let agent =
            ExternalAgent { topic: Topic::MXP, id, capabilities: record.capabilities.clone(), detail: detail.into() };
        self.overlay.list_external(agent).map_err(|why| Fault::new(Code::BUSY, why))
    }

    fn unlist(&self, id: Uuid) {
        self.overlay.unlist_external(Topic::MXP, &id.to_string());
    }

    fn is_partial(&self) -> bool {
        self.overlay.is_partial()
    }

    /// A card is listed at a node only under its own signature. An outside agent has the contacts that all agents share.
    fn hosts_contact(&self, node: animesh_mxp::NodeId, id: Uuid) -> bool {
        let agent = self.roster.by_id(&id.to_string());
        self.roster.contacts(agent.as_ref().map_or("", |agent| agent.card().name())).iter().any(|contact| {
            let is_contact =
                |entry: &Entry| matches!(entry, Entry::Hosted(card) if card.identity() == contact.identity());
            let listings = self.overlay.lookup(&contact.mxp_id().to_string());
            listings.iter().any(|listing| listing.node.0 == node && is_contact(&listing.entry))
        })
    }

    fn discover<'a>(
        &'a self,
        capability: &'a str,
        here: &'a (dyn Fn() -> Vec<Record> + Sync),
    ) -> Task<'a, Vec<Record>> {
        Box::pin(async move {
            let listings = match capability {
                "" => self.overlay.listings(None),
                _ => self.overlay.discover(capability).await,
            };
            let (own, agents, here) = (self.overlay.node_id(), self.roster.all(), here());
            let hosted = agents.iter().filter(|agent| agent.is_listed).map(|agent| agent.card().mxp_id());
            let remote = listings.iter().filter(|listing| listing.node != own).filter_map(id_of);
            let mut seen = BTreeSet::new();
            let local = here.iter().map(|record| (record.id, Some(record)));
            let ids = local.chain(hosted.chain(remote).map(|id| (id, None))).filter(|(id, _)| seen.insert(*id));
            let records = ids.flat_map(|(id, here)| self.records(id, here));
            // One more than fits shows the hub that the answer is partial.
            records.filter(|record| record.can(capability)).take(MAX_DISCOVERED + 1).collect()
        })
    }
}
