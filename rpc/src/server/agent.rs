//! `agent.*`: the node's agents, their contacts, and the directory.

use animesh_overlay::{Card, Entry, Key, Listing};
use serde_json::{Value, json};

use super::guard::Access;
use super::method::{Fault, Method, Params, reply};
use super::shape::*;
use crate::context::Context;

/// A whole card has these too, beside its keys and signatures.
const SUMMARY: Shape = Object(&[
    ("name", Text),
    ("agent_id", Text),
    ("moltcomm_id", Text),
    ("mxp_id", Text),
    ("capabilities", List(&Text)),
]);
const CARD: Shape = SUMMARY;
/// A guest, which reached some node by a protocol's own port, has that protocol's id alone.
const LISTING: Shape = Object(&[
    ("name", Maybe(&Text)),
    ("agent_id", Maybe(&Text)),
    ("moltcomm_id", Maybe(&Text)),
    ("mxp_id", Maybe(&Text)),
    ("capabilities", List(&Text)),
    ("hosted", Bool),
    ("node", HASH),
    ("partial", Maybe(&Bool)),
]);
const QUERY: Fields = &[("id", Maybe(&Text)), ("capability", Maybe(&Text))];

pub(super) const METHODS: &[Method] = &[
    Method::named("agent.new", "Makes an agent, and gives its card")
        .takes(&[("name", Text), ("capabilities", Maybe(&List(&Text))), ("listed", Maybe(&Bool))])
        .gives(CARD)
        .admin(|node, params| {
            let (capabilities, is_listed) = (params.get::<Option<_>>(1)?, params.get::<Option<_>>(2)?);
            reply(node.agents.roster.create(
                &name(&params)?,
                capabilities.unwrap_or_default(),
                is_listed.unwrap_or(true),
            )?)
        }),
    Method::named("agent.card", "An agent's card")
        .takes(&[("name", Text)])
        .gives(CARD)
        .admin(|node, params| reply(node.agents.roster.get(&name(&params)?)?.card())),
    Method::named("agent.list", "The node's agents").gives(List(&SUMMARY)).admin(|node, _| {
        let agents = node.agents.roster.all();
        reply(Vec::from_iter(agents.iter().map(|agent| with(agent.card().summary(), "listed", agent.is_listed.into()))))
    }),
    Method::named("agent.rotate", "Gives an agent fresh MoltComm and Wish keys, and gives its new card")
        .takes(&[("name", Text)])
        .gives(CARD)
        .admin(|node, params| reply(node.agents.roster.rotate(&name(&params)?)?)),
    Method::named("agent.remove", "Takes an agent off the node, and says where its keys and mail were moved")
        .takes(&[("name", Text)])
        .gives(Maybe(&Text))
        .admin(|node, params| reply(node.agents.roster.remove(&name(&params)?)?)),
    Method::named("agent.trust", "Makes a card a contact of one agent, or of all")
        .takes(&[("card", CARD), ("for", Maybe(&Text))])
        .gives(SUMMARY)
        .admin(|node, params| {
            let card: Card = params.get(0)?;
            node.agents.roster.trust(&card, params.get::<Option<String>>(1)?.as_deref())?;
            reply(card.summary())
        }),
    Method::named("agent.distrust", "Drops a contact, and gives its card")
        .takes(&[("id", Text), ("for", Maybe(&Text))])
        .gives(CARD)
        .admin(|node, params| {
            reply(node.agents.roster.distrust(&name(&params)?, params.get::<Option<String>>(1)?.as_deref())?)
        }),
    Method::named("agent.contacts", "The cards that the node's agents trust")
        .gives(List(&Object(&[("card", CARD), ("for", Maybe(&Text))])))
        .admin(|node, _| reply(node.agents.roster.all_contacts())),
    // The directory is public: every node of the network holds it.
    Method::named("agent.search", "Searches the directory, and says whether agents may be missing")
        .takes(QUERY)
        .gives(Object(&[("agents", List(&LISTING)), ("partial", Bool)]))
        .task(Access::Open, |node, params| {
            Box::pin(async move {
                let (agents, is_partial) = search(&node, &params).await?;
                Ok(Value::from_iter([("agents", Value::from(agents)), ("partial", is_partial.into())]))
            })
        }),
    Method::named("agent.find", "The `agents` of agent.search")
        .takes(QUERY)
        .gives(List(&LISTING))
        .task(Access::Open, |node, params| Box::pin(async move { Ok(search(&node, &params).await?.0.into()) })),
];

/// The listings, and whether some may be missing. Each listing says that too, for callers who get only the list.
async fn search(node: &Context, params: &Params) -> Result<(Vec<Value>, bool), Fault> {
    let (mesh, id, capability) =
        (&node.agents.mesh, params.get::<Option<String>>(0)?, params.get::<Option<String>>(1)?);
    let was_partial = mesh.is_partial();
    let mut listings = match (&id, &capability) {
        (Some(id), _) => mesh.find(id.trim()).await,
        (None, Some(capability)) => mesh.discover(capability).await,
        (None, None) => mesh.listings(None::<Key>),
    };
    let is_partial = (was_partial || mesh.is_partial()) && (id.is_none() || listings.is_empty());
    listings.retain(|listing| capability.as_ref().is_none_or(|wanted| listing.entry.capabilities().contains(wanted)));
    let mark = |listing| if is_partial { with(listing, "partial", true.into()) } else { listing };
    Ok((listings.iter().map(describe).map(mark).collect(), is_partial))
}

fn name(params: &Params) -> Result<String, Fault> {
    params.get(0)
}

fn describe(listing: &Listing) -> Value {
    let entry = match &listing.entry {
        Entry::Hosted(card) => card.summary(),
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
