//! `molt.*` and the `mail` subscription: an agent's MoltComm mail. Times are in milliseconds.

use std::time::Duration;

use animesh_moltcomm::limits::{DEFAULT_TTL, MAX_PAGE};
use animesh_moltcomm::{Draft, Id, NotAnId};

use super::guard::Access;
use super::method::{Fault, Method, Outcome, Params, reply};
use super::shape::*;
use crate::context::Context;
use animesh_host::limits::MAX_MAIL_WAIT;

const RECEIPT: Shape = Object(&[
    ("id", Text),
    ("to", Text),
    ("status", Word(&["pending", "delivered", "failed"])),
    ("detail", Maybe(&Text)),
    ("deadline_ts", Count),
]);
const LETTER: Shape =
    Object(&[("seq", Count), ("received_ts", Count), ("from", Text), ("id", Text), ("to", Text), ("msg", Text)]);

pub(super) const METHODS: &[Method] = &[
    Method::named("molt.send", "Puts a message in an agent's outbox, and waits `wait` ms for its ACK")
        .takes(&[
            ("from", Text),
            ("to", Text),
            ("msg", Text),
            ("wait", Maybe(&Count)),
            ("id", Maybe(&Text)),
            ("via", Maybe(&Text)),
            ("ttl", Maybe(&Count)),
        ])
        .gives(RECEIPT)
        .task(Access::Token, |node, params| {
            Box::pin(async move {
                let (from, wait) = (params.get::<String>(0)?, wait(&params, 3)?);
                let to = recipient(&node, &from, &params.get::<String>(1)?)?;
                let ttl = params.get::<Option<u64>>(6)?.map_or(DEFAULT_TTL, Duration::from_millis);
                let draft = Draft { to, msg: params.get(2)?, id: params.get(4)?, via: params.get(5)?, ttl };
                let posted = node.agents.molt.send(&from, draft).await?;
                reply(node.agents.molt.receipt(&from, &posted.id, wait).await?.unwrap_or(posted))
            })
        }),
    Method::named("molt.status", "What became of a message, once it has ended or `wait` ms are over")
        .takes(&[("from", Text), ("id", Text), ("wait", Maybe(&Count))])
        .gives(Maybe(&RECEIPT))
        .task(Access::Token, |node, params| {
            Box::pin(async move {
                let (from, id) = (params.get::<String>(0)?, params.get::<String>(1)?);
                reply(node.agents.molt.receipt(&from, &id, wait(&params, 2)?).await?)
            })
        }),
    Method::named("molt.inbox", "An agent's letters above a seq, waiting `wait` ms for the first")
        .takes(&[("name", Text), ("after", Maybe(&Count)), ("limit", Maybe(&Count)), ("wait", Maybe(&Count))])
        .gives(List(&LETTER))
        .task(Access::Token, |node, params| {
            Box::pin(async move {
                let (name, after) = (params.get::<String>(0)?, params.get::<Option<u64>>(1)?.unwrap_or(0));
                let limit = params.get::<Option<usize>>(2)?.unwrap_or(MAX_PAGE);
                _ = tokio::time::timeout(wait(&params, 3)?, node.agents.molt.wait_for_mail(&name, after)).await;
                reply(node.agents.molt.inbox(&name, after, limit).await?)
            })
        }),
    Method::named("molt.trim", "Deletes an agent's letters up to a seq, and counts them")
        .takes(&[("name", Text), ("through", Count)])
        .gives(Count)
        .task(Access::Token, |node, params| {
            Box::pin(
                async move { reply(node.agents.molt.mailbox(&params.get::<String>(0)?)?.trim(params.get(1)?).await?) },
            )
        }),
];

fn wait(params: &Params, place: usize) -> Result<Duration, Fault> {
    Ok(Duration::from_millis(params.get::<Option<u64>>(place)?.unwrap_or(0)).min(MAX_MAIL_WAIT))
}

/// A MoltComm id stands for itself. Anything else must name a contact or an agent of this node.
fn recipient(node: &Context, from: &str, text: &str) -> Result<Id, Fault> {
    node.agents.roster.get(from)?;
    text.trim().parse().or_else(|NotAnId| {
        let id = node.agents.roster.resolve(from, text)?.and_then(|card| card.moltcomm_id().parse().ok());
        id.ok_or_else(|| Fault::params(format!("{text:?} is neither a contact of {from} nor an id; {NotAnId}")))
    })
}

/// Tells a subscriber of each letter above a `seq`. It reads from the disk at the subscriber's pace, so none is missed.
pub(super) fn subscribe(node: &Context, params: &Params) -> Outcome {
    if params.caller.access < Access::Token {
        return Err(Fault::needs_token("an agent's mail"));
    }
    let mailbox = node.agents.molt.mailbox(&params.get::<String>(1)?)?;
    let mut after = params.get::<Option<u64>>(2)?.unwrap_or(0);
    reply(params.socket()?.subscribe(|subscriber| async move {
        let error = loop {
            let letters = match async { mailbox.wait(after).await.and(mailbox.read(after, MAX_PAGE).await) }.await {
                Ok(letters) => letters,
                Err(error) => break error,
            };
            for letter in letters {
                subscriber.notify(&letter.to_line()).await;
                after = letter.seq;
            }
        };
        tracing::debug!("a subscription to mail has ended: {error}");
        subscriber.give_up("the agent's mail can no longer be read").await;
    })?)
}
