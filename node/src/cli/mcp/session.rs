//! What the tools share: the agent, the way to its node, and what is under way.

use std::sync::Arc;

use animesh::roster::Roster;
use animesh_mailbox::MailboxUrl;
use animesh_overlay::Card;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::purse::Purse;
use super::reply::Kept;
use super::{pairing, wishes};
use crate::cli::context::Context;
use crate::cli::failure::Result;

pub struct Session {
    context: Context,
    /// The one agent that every tool acts as.
    pub name: String,
    pub purse: Option<Purse>,
    pub mailbox: Option<MailboxUrl>,
    pub allows_strangers: bool,
    pub kept: Kept,
    pub offer: pairing::Offer,
    pub errands: wishes::Errands,
    pub desk: wishes::Desk,
}

impl Session {
    pub fn new(
        context: Context,
        name: String,
        purse: Option<Purse>,
        mailbox: Option<MailboxUrl>,
        allows_strangers: bool,
    ) -> Self {
        let (kept, offer, errands, desk) = Default::default();
        Self { context, name, purse, mailbox, allows_strangers, kept, offer, errands, desk }
    }

    /// Does what waits for the disk or the node, on a thread of its own. It is finished even if the call is cancelled.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &Context) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let session = self.clone();
        tokio::task::spawn_blocking(move || work(&session, &session.context)).await?
    }

    /// Calls the node that is running now.
    pub async fn call<T: DeserializeOwned + Send + 'static>(
        self: &Arc<Self>,
        method: &'static str,
        params: Value,
    ) -> Result<T> {
        self.blocking(move |_, context| context.client()?.call(method, params)).await
    }

    /// Reads the agents' files, which needs no node.
    pub async fn roster<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Roster, &str) -> Result<T, animesh_host::HostError> + Send + 'static,
    ) -> Result<T> {
        self.blocking(|session, context| Ok(read(&Roster::open(Some(&context.dir()))?, &session.name)?)).await
    }

    pub async fn card(self: &Arc<Self>) -> Result<Card> {
        self.roster(|roster, name| Ok(roster.get(name)?.card().clone())).await
    }

    /// The cards that this agent trusts, and not those of the node's other agents.
    pub async fn contacts(self: &Arc<Self>) -> Result<Vec<Card>> {
        self.roster(|roster, name| Ok(roster.contacts(name))).await
    }
}
