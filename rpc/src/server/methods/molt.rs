//! `molt.*`: an agent's MoltComm mail. Times are in milliseconds.

use std::time::Duration;

use animesh_host::HostError;
use animesh_host::limits::MAX_MAIL_WAIT;
use animesh_moltcomm::Draft;
use animesh_moltcomm::limits::{DEFAULT_TTL, MAX_PAGE};

use crate::api::*;
use crate::server::handler::{Handler, task};

pub(super) fn handlers() -> Vec<Handler> {
    vec![
        task(async |node, SendMail { from, to, msg, wait, id, via, ttl }| {
            let (agent, ttl) = (node.agents.open(&from)?, ttl.map_or(DEFAULT_TTL, Duration::from_millis));
            let queued = agent.send_draft(Draft { to: agent.mail_id(&to)?, msg, id, via, ttl }).await?;
            Ok(agent.receipt(&queued.id, bounded(wait)).await?.unwrap_or(queued))
        }),
        task(async |node, GetReceipt { from, id, wait }| {
            Ok(node.agents.open(&from)?.receipt(&id, bounded(wait)).await?)
        }),
        task(async |node, ReadInbox { name, after, limit, wait }| {
            let (agent, after) = (node.agents.open(&name)?, after.unwrap_or(0));
            _ = tokio::time::timeout(bounded(wait), agent.mailbox()?.wait(after)).await;
            Ok(agent.mailbox()?.read(after, limit.unwrap_or(MAX_PAGE)).await.map_err(HostError::Mail)?)
        }),
        task(async |node, TrimInbox { name, through }| Ok(node.agents.open(&name)?.trim_mail(through).await?)),
    ]
}

fn bounded(wait: Option<u64>) -> Duration {
    Duration::from_millis(wait.unwrap_or(0)).min(MAX_MAIL_WAIT)
}
