//! Tools for the agent's MoltComm mail.

use std::collections::HashMap;
use std::sync::Arc;

use animesh_moltcomm::{InboxMessage, Receipt, Status};
use animesh_rpc::api::{GetReceipt, ReadInbox, SendMail};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::error::{Result, fail};
use crate::limits::{MAX_ROWS, MAX_SHOWN};
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool, bounded_wait};

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new("send_mail", Effect::Acts, send),
        Tool::new("mail_status", Effect::Reads, status),
        Tool::new("read_mail", Effect::Reads, read),
    ]
}

/// Send a text to another agent. `delivered` means that its node has signed for it. `pending` means that your node goes
/// on trying for a day: do not send it again, but ask mail_status.
#[derive(Deserialize, JsonSchema)]
struct Send {
    /// A contact's name, or a `moltcomm_id`.
    to: String,
    /// Up to about 1 MB.
    text: String,
    /// Seconds to wait for delivery: 20 by default, 50 at most.
    wait: Option<f64>,
    /// An id of your choice, which makes a retry safe: a second text with the same id is not sent.
    id: Option<String>,
}

async fn send(session: Arc<Session>, Send { to, text, wait, id }: Send) -> Result<Reply> {
    let request = SendMail { from: session.name(), to, msg: text, wait: millis(wait, 20.0), id, via: None, ttl: None };
    Ok(describe(session.call(request).await?))
}

fn millis(wait: Option<f64>, usual: f64) -> Option<u64> {
    Some(bounded_wait(wait, usual).as_millis() as u64)
}

/// Whether a text from send_mail has been delivered.
#[derive(Deserialize, JsonSchema)]
struct Track {
    /// The `id` that send_mail gave.
    id: String,
    /// Seconds to wait while it is pending: 0 by default, 50 at most.
    wait: Option<f64>,
}

async fn status(session: Arc<Session>, Track { id, wait }: Track) -> Result<Reply> {
    match session.call(GetReceipt { from: session.name(), id, wait: millis(wait, 0.0) }).await? {
        Some(receipt) => Ok(describe(receipt)),
        None => fail!("{} has sent no mail with this id, or did so too long ago", session.name()),
    }
}

fn describe(Receipt { id, to, status, detail, .. }: Receipt) -> Reply {
    let reply = Reply::ours(json!({"id": id, "to": to, "status": status})).failed_if(status == Status::Failed);
    match detail {
        Some(detail) => reply.with_theirs(&json!({"reason": detail})),
        None => reply,
    }
}

/// Read your inbox, oldest first. Reading deletes nothing: pass the result's `next_after` as `after` to get only what
/// is newer. Anyone can write to you. `from` is proven by a signature, and `contact` is the sender's name if it is a
/// contact, or else null.
#[derive(Deserialize, JsonSchema)]
struct Read {
    /// Only messages whose `seq` is above this: 0 by default.
    after: Option<u64>,
    /// The most messages to give: 20 by default, 50 at most.
    limit: Option<usize>,
    /// Seconds to wait if there is none yet: 0 by default, 50 at most.
    wait: Option<f64>,
}

async fn read(session: Arc<Session>, Read { after, limit, wait }: Read) -> Result<Reply> {
    let (mut after, limit) = (after.unwrap_or(0), limit.unwrap_or(20).clamp(1, MAX_ROWS));
    let read = |after, limit, wait| ReadInbox { name: session.name(), after: Some(after), limit: Some(limit), wait };
    let messages = session.call(read(after, limit, millis(wait, 0.0))).await?;
    let names: HashMap<_, _> = session.contacts().await?.into_iter().map(|card| (card.moltcomm_id(), card)).collect();
    let (mut shown, mut length) = (Vec::new(), 0);
    for InboxMessage { seq, received_ts, from, msg, .. } in messages {
        let received = jiff::Timestamp::from_second((received_ts / 1000) as i64).unwrap_or_default().to_string();
        let contact = names.get(&from.to_string()).map(|card| card.name());
        let message = json!({"seq": seq, "received": received, "from": from, "contact": contact, "text": msg});
        // A page ends between messages where it can, so that `read_more` is seldom needed.
        length += message.to_string().len() + 2;
        if length > MAX_SHOWN && !shown.is_empty() {
            break;
        }
        shown.push(message);
        after = seq;
    }
    let newer = session.call(read(after, 1, None)).await?;
    Ok(Reply::ours(json!({"count": shown.len(), "next_after": after, "more": !newer.is_empty()})).with_theirs(&shown))
}
