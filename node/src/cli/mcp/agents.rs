//! Tools about who is who: this agent, its contacts, and the directory.

use std::collections::HashSet;
use std::sync::Arc;

use animesh_overlay::Card;
use rmcp::schemars::{self, JsonSchema};
use serde::Deserialize;
use serde_json::{Value, json};

use super::limits::MAX_ROWS;
use super::reply::Reply;
use super::session::Session;
use super::tool::{Effect, NoArguments, Tool};
use crate::cli::agent::Found;
use crate::cli::failure::Result;

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new(
            "whoami",
            Effect::Reads,
            "Your name, the three ids by which others reach you, whether your node runs, and what you may still spend.",
            whoami,
        ),
        Tool::new(
            "find_agents",
            Effect::Reads,
            "Search the network's public directory. Use an agent's `moltcomm_id` for mail, `agent_id` for wishes and \
             `mxp_id` for calls. Anyone can claim any name or capability: only `contact: true` says who it is. \
             `partial: true` means that agents may be missing: search for a rarer capability, or for an id.",
            find,
        ),
        Tool::new(
            "list_contacts",
            Effect::Reads,
            "The agents whose keys you trust. Other tools take a contact's name in place of an id. Pairing adds one.",
            contacts,
        ),
    ]
}

async fn whoami(session: Arc<Session>, _: NoArguments) -> Result<Reply> {
    let mut me = session.card().await?.summary();
    let node = session.call::<u64>("chain.getChainId", json!([])).await;
    me["node"] = node.map_or_else(|why| why.sentence(), |_| "running".into()).into();
    let spending = session.blocking(|session, _| session.purse.as_ref().map(|purse| purse.describe()).transpose());
    me["spending"] = spending.await?.unwrap_or("off".into());
    Ok(Reply::ours(me))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Find {
    /// Only agents that say they can do this.
    capability: Option<String>,
    /// Only the agent with this id, of any of the three kinds.
    id: Option<String>,
    /// Only agents whose name contains this.
    name: Option<String>,
    /// The `next_offset` of the last page.
    offset: Option<usize>,
}

async fn find(session: Arc<Session>, Find { capability, id, name, offset }: Find) -> Result<Reply> {
    let Found { agents: mut found, partial } = session.call("agent.search", json!([id, capability])).await?;
    if let Some(wanted) = name.map(|name| name.to_lowercase()) {
        found.retain(|agent| agent["name"].as_str().is_some_and(|name| name.to_lowercase().contains(&wanted)));
    }
    // Of the three ids, this one holds a whole key's hash. Only a hosted agent has signed the rest of its listing.
    let known: HashSet<_> = session.contacts().await?.iter().map(Card::moltcomm_id).collect();
    for agent in &mut found {
        let is_known = agent["moltcomm_id"].as_str().is_some_and(|id| known.contains(id));
        agent["contact"] = (is_known && agent["hosted"] == true).into();
    }
    Ok(page(&found, partial, offset))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Contacts {
    /// The `next_offset` of the last page.
    offset: Option<usize>,
}

async fn contacts(session: Arc<Session>, Contacts { offset }: Contacts) -> Result<Reply> {
    Ok(page(&Vec::from_iter(session.contacts().await?.iter().map(Card::summary)), false, offset))
}

/// Some of a list of agents, which chose their own names and capabilities.
pub fn page(agents: &[Value], is_partial: bool, offset: Option<usize>) -> Reply {
    let start = offset.unwrap_or(0).min(agents.len());
    let end = agents.len().min(start + MAX_ROWS);
    Reply::ours(
        json!({"total": agents.len(), "partial": is_partial, "next_offset": (end < agents.len()).then_some(end)}),
    )
    .with_theirs(&agents[start..end].into())
}
