//! Tools about who is who: this agent, its contacts, and the directory.

use std::collections::HashSet;
use std::sync::Arc;

use animesh_rpc::api::{CardSummary, FoundAgent, FoundAgents, GetChainId, SearchAgents};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::error::Result;
use crate::limits::MAX_ROWS;
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool};

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new("whoami", Effect::Reads, whoami),
        Tool::new("find_agents", Effect::Reads, find),
        Tool::new("list_contacts", Effect::Reads, contacts),
    ]
}

/// Your name, the three ids by which others reach you, whether your node runs, and what you may still spend.
#[derive(Deserialize, JsonSchema)]
struct Whoami {}

async fn whoami(session: Arc<Session>, _: Whoami) -> Result<Reply> {
    let mut me = json!(CardSummary::from(&session.card().await?));
    me["node"] = session.call(GetChainId {}).await.map_or_else(|why| why.0, |_| "running".into()).into();
    let spending = session.blocking(|config| {
        let Some(limit) = &config.spend_limit else { return Ok("off".into()) };
        Ok(json!({"address": limit.address, "cap": limit.cap.to_string(), "left": limit.left()?.to_string()}))
    });
    me["spending"] = spending.await?;
    Ok(Reply::ours(me))
}

/// Search the network's public directory. Use an agent's `moltcomm_id` for mail, `agent_id` for wishes and `mxp_id` for
/// calls. `services` are its public ones, for a2a_call. Anyone can claim any name or capability: only `contact: true`
/// says who it is. `partial: true` means that agents may be missing: search for a rarer capability, or for an id.
#[derive(Deserialize, JsonSchema)]
struct Find {
    /// Only agents that say they can do this, or that have a public service of this name, kind or skill.
    capability: Option<String>,
    /// Only the agent with this id, of any of the three kinds.
    id: Option<String>,
    /// Only agents whose name contains this.
    name: Option<String>,
    /// The `next_offset` of the last page.
    offset: Option<usize>,
}

async fn find(session: Arc<Session>, Find { capability, id, name, offset }: Find) -> Result<Reply> {
    let search = session.blocking(|config| Ok(config.node.client()?.search_agents(SearchAgents { id, capability })?));
    let FoundAgents { mut agents, partial } = search.await?;
    if let Some(wanted) = name.map(|name| name.to_lowercase()) {
        agents.retain(|agent| agent.name.as_ref().is_some_and(|name| name.to_lowercase().contains(&wanted)));
    }
    Ok(page(&mark_contacts(&session, agents).await?, partial, offset))
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub agent: FoundAgent,
    pub contact: bool,
}

pub async fn mark_contacts(session: &Arc<Session>, agents: Vec<FoundAgent>) -> Result<Vec<Row>> {
    // Of the three ids, this one holds a whole key's hash. Only a hosted agent has signed the rest of its listing.
    let known: HashSet<_> = session.contacts().await?.iter().map(|card| Some(card.moltcomm_id())).collect();
    let row = |agent: FoundAgent| Row { contact: agent.hosted && known.contains(&agent.moltcomm_id), agent };
    Ok(agents.into_iter().map(row).collect())
}

/// The agents whose keys you trust. Other tools take a contact's name in place of an id. Pairing adds one.
#[derive(Deserialize, JsonSchema)]
struct Contacts {
    /// The `next_offset` of the last page.
    offset: Option<usize>,
}

async fn contacts(session: Arc<Session>, Contacts { offset }: Contacts) -> Result<Reply> {
    Ok(page(&Vec::from_iter(session.contacts().await?.iter().map(CardSummary::from)), false, offset))
}

/// Some of a list of agents or their services, whose names and capabilities they chose.
pub fn page(agents: &[impl Serialize], is_partial: bool, offset: Option<usize>) -> Reply {
    let start = offset.unwrap_or(0).min(agents.len());
    let end = agents.len().min(start + MAX_ROWS);
    Reply::ours(
        json!({"total": agents.len(), "partial": is_partial, "next_offset": (end < agents.len()).then_some(end)}),
    )
    .with_theirs(&&agents[start..end])
}
