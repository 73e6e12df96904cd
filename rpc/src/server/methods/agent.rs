//! `agent.*`: the node's agents, their contacts, and the directory.

use animesh_host::directory::{Entry, Listing};
use animesh_host::services::ServiceInfo;
use animesh_wire::Topic;

use crate::api::*;
use crate::server::handler::{Call, Handler, blocking, task};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        blocking(|node, NewAgent { name, capabilities, listed }| {
            Ok(node.agents.roster.create(&name, capabilities.unwrap_or_default(), listed.unwrap_or(true))?)
        }),
        blocking(|node, GetCard { name }| Ok(node.agents.roster.get(&name)?.card().clone())),
        blocking(|node, ListAgents {}| Ok(LocalAgent::all(&node.agents.roster))),
        blocking(|node, RotateAgent { name }| Ok(node.agents.roster.rotate(&name)?)),
        blocking(|node, RemoveAgent { name }| Ok(node.agents.roster.remove(&name)?)),
        blocking(|node, Trust { card, of }| {
            node.agents.roster.trust(&card, of.as_deref())?;
            Ok(CardSummary::from(&card))
        }),
        blocking(|node, Distrust { id, of }| Ok(node.agents.roster.distrust(&id, of.as_deref())?)),
        blocking(|node, ListContacts {}| Ok(node.agents.roster.all_contacts())),
        task(async |node, SearchAgents { id, capability }| Ok(search(&node, id, capability).await)),
        task(async |node, FindAgents { id, capability }| Ok(search(&node, id, capability).await.agents)),
    ]
}

async fn search(node: &Call, id: Option<String>, capability: Option<String>) -> FoundAgents {
    let overlay = &node.agents.overlay;
    let was_partial = overlay.is_partial();
    let listings = match (&id, &capability) {
        (Some(id), _) => overlay.find(id.trim()).await,
        (None, Some(capability)) => overlay.discover_with_services(capability).await,
        (None, None) => overlay.listings(None),
    };
    let partial = (was_partial || overlay.is_partial()) && (id.is_none() || listings.is_empty());
    let described = overlay.with_services(listings).into_iter().map(|(it, services)| describe(&it, services, partial));
    let mut agents = Vec::from_iter(described);
    if let Some(wanted) = &capability {
        let serves =
            |agent: &FoundAgent| agent.services.iter().flat_map(ServiceInfo::labels).any(|label| label == wanted);
        agents.retain(|agent| agent.capabilities.contains(wanted) || serves(agent));
    }
    FoundAgents { agents, partial }
}

fn describe(Listing { node, entry, .. }: &Listing, services: Vec<ServiceInfo>, partial: bool) -> FoundAgent {
    let (name, [agent_id, moltcomm_id, mxp_id]) = match entry {
        Entry::Hosted(card) => (Some(card.name().into()), card.ids().map(Some)),
        Entry::External(agent) => {
            let protocols = [Topic::WISH, Topic::MOLTCOMM, Topic::MXP];
            (None, protocols.map(|protocol| (protocol == agent.topic).then(|| agent.id.clone())))
        }
    };
    let (hosted, capabilities) = (name.is_some(), entry.capabilities().to_vec());
    FoundAgent { name, agent_id, moltcomm_id, mxp_id, capabilities, services, hosted, node: *node, partial }
}
