//! `agent.*`: the node's agents, their contacts, and the directory.

use animesh_mesh::{Card, Entry, Key, Listing};
use serde_json::{Value, json};

use super::call::{Method, Params, reply};
use super::guard::Access;

pub(super) const METHODS: &[Method] = &[
    Method::admin("agent.new", &["name", "capabilities", "listed"], |node, params| {
        let (capabilities, is_listed) = (params.get::<Option<_>>(1)?, params.get::<Option<_>>(2)?);
        reply(node.agents.roster.create(
            &name(&params)?,
            capabilities.unwrap_or_default(),
            is_listed.unwrap_or(true),
        )?)
    }),
    Method::admin("agent.card", &["name"], |node, params| reply(node.agents.roster.get(&name(&params)?)?.card())),
    Method::admin("agent.list", &[], |node, _| {
        let agents = node.agents.roster.all();
        reply(Vec::from_iter(agents.iter().map(|agent| with(summary(agent.card()), "listed", agent.is_listed.into()))))
    }),
    Method::admin("agent.rotate", &["name"], |node, params| reply(node.agents.roster.rotate(&name(&params)?)?)),
    Method::admin("agent.remove", &["name"], |node, params| reply(node.agents.roster.remove(&name(&params)?)?)),
    Method::admin("agent.trust", &["card", "for"], |node, params| {
        let card = params.get(0)?;
        node.agents.roster.trust(&card, params.get::<Option<String>>(1)?.as_deref())?;
        reply(summary(&card))
    }),
    Method::admin("agent.distrust", &["id", "for"], |node, params| {
        reply(node.agents.roster.distrust(&name(&params)?, params.get::<Option<String>>(1)?.as_deref())?)
    }),
    Method::admin("agent.contacts", &[], |node, _| reply(node.agents.roster.all_contacts())),
    // The directory is public: every node of the network holds it.
    Method::task("agent.find", &["id", "capability"], Access::Open, |node, params| {
        Box::pin(async move {
            let (mesh, id, capability) =
                (&node.agents.mesh, params.get::<Option<String>>(0)?, params.get::<Option<String>>(1)?);
            let mut listings = match (&id, &capability) {
                (Some(id), _) => mesh.find(id.trim()).await,
                (None, Some(capability)) => mesh.discover(capability).await,
                (None, None) => mesh.listings(None::<Key>),
            };
            listings.retain(|listing| {
                capability.as_ref().is_none_or(|wanted| listing.entry.capabilities().contains(wanted))
            });
            reply(Vec::from_iter(listings.iter().map(describe)))
        })
    }),
];

fn name(params: &Params) -> Result<String, super::call::Fault> {
    params.get(0)
}

/// A card without its keys.
fn summary(card: &Card) -> Value {
    let [agent_id, moltcomm_id, mxp_id] = card.ids();
    json!({"name": card.name(), "agent_id": agent_id, "moltcomm_id": moltcomm_id, "mxp_id": mxp_id, "capabilities": card.capabilities()})
}

fn describe(listing: &Listing) -> Value {
    let entry = match &listing.entry {
        Entry::Hosted(card) => summary(card),
        Entry::Guest(guest) => {
            json!({format!("{}_id", guest.protocol.topic()): guest.id, "capabilities": guest.capabilities})
        }
    };
    with(with(entry, "hosted", matches!(listing.entry, Entry::Hosted(_)).into()), "node", json!(listing.node))
}

fn with(mut object: Value, key: &str, value: Value) -> Value {
    object[key] = value;
    object
}
