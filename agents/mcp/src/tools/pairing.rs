//! Tools that swap cards by a short code. The code is given at once, and the wait goes on in the background.

use std::sync::Arc;

use animesh_host::card::Card;
use animesh_host::pairing::{TIME_TO_JOIN, TIME_TO_READ_OUT, swap_cards};
use animesh_mailbox::{Code, MailboxUrl, PairError, Pairing};
use animesh_rpc::api::CardSummary;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::{oneshot, watch};

use crate::error::{Result, fail};
use crate::reply::Reply;
use crate::session::{OpenCode, Session};
use crate::tool::{Effect, Tool, bounded_wait};

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new("pair_start", Effect::Acts, start),
        Tool::new("pair_wait", Effect::Reads, wait),
        Tool::new("pair_join", Effect::Acts, join),
    ]
}

async fn begin(session: &Arc<Session>) -> Result<(Card, MailboxUrl)> {
    Ok((session.card().await?, session.blocking(|config| config.node.mailbox()).await?))
}

async fn trust(session: &Arc<Session>, theirs: Result<Card, PairError>) -> Result<Card> {
    let card = theirs?;
    session.blocking(|config| config.node.trust(&card, &config.name).map(|()| card)).await
}

fn conclude(outcome: &Result<Card>) -> Reply {
    match outcome {
        Ok(card) => Reply::ours(json!({"paired": true})).with_theirs(&CardSummary::from(card)),
        Err(why) => Reply::their_error("the pairing failed", why),
    }
}

/// Make a one-time code with which another agent and you become each other's contacts. It returns at once. Have your
/// user pass the code on by a channel that they trust, not by mail on this network; then call pair_wait. The code is
/// good for ten minutes, and replaces any earlier one.
#[derive(Deserialize, JsonSchema)]
struct Start {}

async fn start(session: Arc<Session>, _: Start) -> Result<Reply> {
    let (ours, url) = begin(&session).await?;
    let mut pairing = match Pairing::start(&url, None).await {
        Ok(pairing) => pairing,
        Err(why) => return Ok(conclude(&Err(why.into()))),
    };
    let code = pairing.code().to_string();
    let ((sender, outcome), (wanted, withdrawn)) = (watch::channel(None), oneshot::channel());
    *session.code.lock() = Some(OpenCode { outcome, _wanted: wanted });
    tokio::spawn(async move {
        tokio::select! {
            theirs = swap_cards(&mut pairing, &ours, TIME_TO_READ_OUT) => {
                sender.send_replace(Some(trust(&session, theirs).await));
            }
            _ = withdrawn => pairing.cancel().await,
        }
    });
    Ok(Reply::ours(json!({
        "code": code,
        "mailbox": url.to_string(),
        "other_side": format!("calls pair_join with the code, or runs: animesh pair NAME {code} --mailbox {url}"),
    })))
}

/// Wait until the other side has used the code from pair_start. If `paired` is false, call it again.
#[derive(Deserialize, JsonSchema)]
struct Wait {
    /// Seconds to wait: 30 by default, 50 at most.
    wait: Option<f64>,
}

async fn wait(session: Arc<Session>, Wait { wait }: Wait) -> Result<Reply> {
    let Some(mut outcome) = session.code.lock().as_ref().map(|open| open.outcome.clone()) else {
        fail!("no code is out; call pair_start first")
    };
    match tokio::time::timeout(bounded_wait(wait, 30.0), outcome.wait_for(Option::is_some)).await {
        Ok(Ok(outcome)) => Ok(conclude(outcome.as_ref().expect("it was waited for"))),
        Ok(Err(_)) => fail!("a newer code has replaced this one"),
        Err(_) => Ok(Reply::ours(json!({"paired": false}))),
    }
}

/// Use a code that the other side made, so that you become each other's contacts. A contact may send you wishes, so use
/// only a code that your user gave you.
#[derive(Deserialize, JsonSchema)]
struct Join {
    /// Such as 7-purple-sausages.
    code: String,
}

async fn join(session: Arc<Session>, Join { code }: Join) -> Result<Reply> {
    let (code, (ours, url)) = (code.parse::<Code>()?, begin(&session).await?);
    let theirs = async { swap_cards(&mut Pairing::start(&url, Some(code)).await?, &ours, TIME_TO_JOIN).await };
    Ok(conclude(&trust(&session, theirs.await).await))
}
