//! Asking. A wish may take longer than a tool call, so it is an errand at the node, which later calls follow.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rmcp::model::JsonObject;
use rmcp::schemars::{self, JsonSchema};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::cli::failure::{Failure, Result, fail};
use crate::cli::mcp::limits::MAX_ERRANDS;
use crate::cli::mcp::reply::Reply;
use crate::cli::mcp::schema;
use crate::cli::mcp::session::Session;
use crate::cli::mcp::tool::{Effect, Tool, patience};

/// The last number given out, and the node's number for each errand that is under way.
#[derive(Default)]
pub struct Errands(Mutex<(u32, BTreeMap<u32, u32>)>);

impl Errands {
    fn at_node(&self, errand: u32) -> Result<u32> {
        match self.0.lock().1.get(&errand) {
            Some(&number) => Ok(number),
            None => fail!("there is no errand {errand}: it is over, or ask_wish never gave this number"),
        }
    }

    fn forget(&self, errand: u32) {
        self.0.lock().1.remove(&errand);
    }
}

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new(
            "ask_wish",
            Effect::Acts,
            "Ask another agent to do a task. Most take wishes only from their contacts. `status` is `granted` (the result \
             is `res`), `declined`, `failed`, `waiting`, or `countered` (it proposes other terms). After the last two, \
             call follow_wish within ten minutes.",
            ask,
        ),
        Tool::new(
            "follow_wish",
            Effect::Acts,
            "Wait further for a wish from ask_wish, or take one of the options of its counter-proposal.",
            follow,
        ),
        Tool::new(
            "withdraw_wish",
            Effect::Acts,
            "Give up a wish from ask_wish, which ends the other side's work.",
            withdraw,
        ),
    ]
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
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
    // A URL would let whoever has the model's ear make the node dial any host.
    if to.contains("://") {
        fail!("`to` is a contact's name or an agent's id, not a URL");
    }
    let under_way = Vec::from_iter(session.errands.0.lock().1.keys().copied());
    if under_way.len() >= MAX_ERRANDS {
        fail!("{MAX_ERRANDS} wishes are under way; follow or withdraw one of the errands {under_way:?}");
    }
    let number = session.call("wish.start", json!([session.name, to, task])).await?;
    let errand = {
        let (last, errands) = &mut *session.errands.0.lock();
        *last += 1;
        errands.insert(*last, number);
        *last
    };
    poll(&session, errand, patience(wait, 30.0)).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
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
        session.call::<Value>("wish.revise", json!([session.errands.at_node(errand)?, option])).await?;
    }
    poll(&session, errand, patience(wait, 30.0)).await
}

async fn poll(session: &Arc<Session>, errand: u32, wait: Duration) -> Result<Reply> {
    #[derive(Deserialize)]
    struct News {
        events: Vec<JsonObject>,
        outcome: Option<Value>,
    }
    let (number, until, mut latest) = (session.errands.at_node(errand)?, Instant::now() + wait, JsonObject::new());
    loop {
        let left = until.saturating_duration_since(Instant::now());
        let params = json!([number, left.as_secs_f64()]);
        let news = session.blocking(|_, context| context.client()?.ask::<News>("wish.poll", params)).await?;
        let News { events, outcome } =
            news.inspect_err(|_| session.errands.forget(errand)).or(Err(Failure::Failed(format!(
                "errand {errand} is lost: it was not followed for ten minutes, or the node has restarted"
            ))))?;
        if let Some(outcome) = outcome {
            session.errands.forget(errand);
            let status = match (&outcome["ok"], &outcome["declined"]) {
                (Value::Bool(true), _) => "granted",
                (_, Value::Null) => "failed",
                _ => "declined",
            };
            return Ok(Reply::ours(json!({"status": status})).with_theirs(&outcome).failed_if(status == "failed"));
        }
        latest.extend(events.into_iter().flatten());
        let status = if latest.contains_key("counter") { "countered" } else { "waiting" };
        if status == "countered" || left.is_zero() {
            return Ok(Reply::ours(json!({"status": status, "errand": errand})).with_theirs(&latest.into()));
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Withdraw {
    /// The `errand` that ask_wish gave.
    errand: u32,
}

async fn withdraw(session: Arc<Session>, Withdraw { errand }: Withdraw) -> Result<Reply> {
    let params = json!([session.errands.at_node(errand)?]);
    // The node refuses only if the errand is over already.
    _ = session.blocking(|_, context| context.client()?.ask::<Value>("wish.cancel", params)).await?;
    session.errands.forget(errand);
    Ok(Reply::ours(json!({"status": "withdrawn"})))
}

pub async fn withdraw_all(session: &Arc<Session>) {
    let errands = std::mem::take(&mut session.errands.0.lock().1);
    for number in errands.into_values() {
        _ = session.call::<Value>("wish.cancel", json!([number])).await;
    }
}
