//! Asking. A wish may take longer than a tool call, so it stays pending at the node, and later calls follow it.
//! The tools call its number `errand`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_rpc::api::{CancelWish, PollWish, ReviseWish, StartWish, WishEnd, WishUpdate};
use rmcp::model::JsonObject;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::error::{Error, Result, fail};
use crate::limits::MAX_PENDING_WISHES;
use crate::reply::Reply;
use crate::schema;
use crate::session::Session;
use crate::tool::{Effect, Tool, bounded_wait};

/// The node's number for what the model knows as `errand`.
fn number_at_node(session: &Session, errand: u32) -> Result<u32> {
    match session.asked.lock().1.get(&errand) {
        Some(&number) => Ok(number),
        None => fail!("there is no errand {errand}: it is over, or ask_wish never gave this number"),
    }
}

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new("ask_wish", Effect::Acts, ask),
        Tool::new("follow_wish", Effect::Acts, follow),
        Tool::new("withdraw_wish", Effect::Acts, withdraw),
    ]
}

/// Ask another agent to do a task. Most take wishes only from their contacts. `status` is `granted` (the result is
/// `res`), `declined`, `failed`, `waiting`, or `countered` (it proposes other terms). After the last two, call
/// follow_wish within ten minutes.
#[derive(Deserialize, JsonSchema)]
struct Ask {
    /// A contact's name, or an `agent_id`.
    to: String,
    /// The task, as in {"act": "translate", "data": "hello"}. It may have other fields too.
    #[schemars(extend("properties" = {
        "act": {"type": "string", "description": "What to do."},
        "data": {"type": "string", "description": "Its input."},
    }))]
    task: JsonObject,
    /// Whether the task's `data` is JSON written as text, to be sent as the object, list or number that it is.
    #[serde(default)]
    json: bool,
    /// Seconds to wait here for the outcome: 30 by default, 50 at most.
    wait: Option<f64>,
}

async fn ask(session: Arc<Session>, Ask { to, mut task, json, wait }: Ask) -> Result<Reply> {
    if let Some(text) = task.get("data").and_then(Value::as_str).filter(|_| json) {
        task.insert("data".into(), schema::parse("data", text)?);
    }
    // A URL would let a prompt injection make the node dial any host.
    if to.contains("://") {
        fail!("`to` is a contact's name or an agent's id, not a URL");
    }
    let under_way = Vec::from_iter(session.asked.lock().1.keys().copied());
    if under_way.len() >= MAX_PENDING_WISHES {
        fail!("{MAX_PENDING_WISHES} wishes are under way; follow or withdraw one of the errands {under_way:?}");
    }
    let number = session.call(StartWish { from: session.name(), to, task, options: None }).await?;
    let errand = {
        let (last, pending) = &mut *session.asked.lock();
        *last += 1;
        pending.insert(*last, number);
        *last
    };
    poll(&session, errand, bounded_wait(wait, 30.0)).await
}

/// Wait further for a wish from ask_wish, or take one of the options of its counter-proposal.
#[derive(Deserialize, JsonSchema)]
struct Follow {
    /// The `errand` that ask_wish gave.
    errand: u32,
    /// The `id` of the option to take, after a counter-proposal.
    option: Option<u8>,
    /// Seconds to wait: 30 by default, 50 at most.
    wait: Option<f64>,
}

async fn follow(session: Arc<Session>, Follow { errand, option, wait }: Follow) -> Result<Reply> {
    if option.is_some() {
        session.call(ReviseWish { pending: number_at_node(&session, errand)?, option, task: None }).await?;
    }
    poll(&session, errand, bounded_wait(wait, 30.0)).await
}

async fn poll(session: &Arc<Session>, errand: u32, wait: Duration) -> Result<Reply> {
    let (number, until, mut latest) = (number_at_node(session, errand)?, Instant::now() + wait, JsonObject::new());
    loop {
        let left = until.saturating_duration_since(Instant::now());
        let update = session.try_call(PollWish { pending: number, wait: Some(left.as_secs_f64()) }).await?;
        let WishUpdate { events, outcome } =
            update.inspect_err(|_| _ = session.asked.lock().1.remove(&errand)).or(Err(Error(format!(
                "errand {errand} is lost: it was not followed for ten minutes, or the node has restarted"
            ))))?;
        if let Some(outcome) = outcome {
            _ = session.asked.lock().1.remove(&errand);
            let status = match outcome.end {
                _ if outcome.ok => "granted",
                WishEnd::Declined { .. } => "declined",
                _ => "failed",
            };
            return Ok(Reply::ours(json!({"status": status})).with_theirs(&outcome).failed_if(status == "failed"));
        }
        latest.extend(events.iter().flat_map(|event| json!(event).as_object().cloned()).flatten());
        let status = if latest.contains_key("counter") { "countered" } else { "waiting" };
        if status == "countered" || left.is_zero() {
            return Ok(Reply::ours(json!({"status": status, "errand": errand})).with_theirs(&latest));
        }
    }
}

/// Give up a wish from ask_wish, which ends the other side's work.
#[derive(Deserialize, JsonSchema)]
struct Withdraw {
    /// The `errand` that ask_wish gave.
    errand: u32,
}

async fn withdraw(session: Arc<Session>, Withdraw { errand }: Withdraw) -> Result<Reply> {
    // The node refuses only if the wish is over already.
    _ = session.try_call(CancelWish { pending: number_at_node(&session, errand)? }).await?;
    _ = session.asked.lock().1.remove(&errand);
    Ok(Reply::ours(json!({"status": "withdrawn"})))
}

pub async fn withdraw_all(session: &Arc<Session>) {
    let asked = std::mem::take(&mut session.asked.lock().1);
    for pending in asked.into_values() {
        _ = session.call(CancelWish { pending }).await;
    }
}
