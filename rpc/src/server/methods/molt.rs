//! `molt.*`: an agent's MoltComm mail. Times are in milliseconds.

use std::time::Duration;

use animesh_host::limits::MAX_MAIL_WAIT;
use animesh_moltcomm::limits::{DEFAULT_TTL, MAX_PAGE};
use animesh_moltcomm::{Draft, Id, NotAnId};

use crate::api::*;
use crate::server::handler::{Call, Handler, task};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(async |node, SendMail { from, to, msg, wait, id, via, ttl }| {
            let (to, ttl) = (recipient(&node, &from, &to)?, ttl.map_or(DEFAULT_TTL, Duration::from_millis));
            let queued = node.agents.molt.send(&from, Draft { to, msg, id, via, ttl }).await?;
            Ok(node.agents.molt.receipt(&from, &queued.id, bounded(wait)).await?.unwrap_or(queued))
        }),
        task(async |node, GetReceipt { from, id, wait }| {
            Ok(node.agents.molt.receipt(&from, &id, bounded(wait)).await?)
        }),
        task(async |node, ReadInbox { name, after, limit, wait }| {
            let after = after.unwrap_or(0);
            _ = tokio::time::timeout(bounded(wait), node.agents.molt.wait_for_mail(&name, after)).await;
            Ok(node.agents.molt.inbox(&name, after, limit.unwrap_or(MAX_PAGE)).await?)
        }),
        task(async |node, TrimInbox { name, through }| {
            node.agents.molt.mailbox(&name)?.trim(through).await.map_err(RpcError::refused)
        }),
    ]
}

fn bounded(wait: Option<u64>) -> Duration {
    Duration::from_millis(wait.unwrap_or(0)).min(MAX_MAIL_WAIT)
}

/// A MoltComm id stands for itself. Anything else must name a contact or an agent of this node.
fn recipient(node: &Call, from: &str, text: &str) -> CallResult<Id> {
    node.agents.roster.get(from)?;
    text.trim().parse().or_else(|NotAnId| {
        let id = node.agents.roster.resolve(from, text)?.and_then(|card| card.moltcomm_id().parse().ok());
        id.ok_or_else(|| RpcError::params(format!("{text:?} is neither a contact of {from} nor an id; {NotAnId}")))
    })
}
