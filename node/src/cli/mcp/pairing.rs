//! Tools that swap cards by a short code. The code is given at once, and the wait goes on behind the model's back.

use std::sync::Arc;

use animesh_mailbox::{Code, MailboxUrl, PairError, Pairing};
use animesh_overlay::Card;
use parking_lot::Mutex;
use rmcp::schemars::{self, JsonSchema};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::{oneshot, watch};

use super::reply::Reply;
use super::session::Session;
use super::tool::{Effect, NoArguments, Tool, patience};
use crate::cli::agent;
use crate::cli::failure::{Result, fail};
use crate::cli::pair::{self, TIME_TO_JOIN, TIME_TO_READ_OUT};

/// The new contact, or why there is none. The reason may quote the other side or the mailbox server.
type Outcome = Result<Card, String>;

/// The code that is out, if there is one.
#[derive(Default)]
pub struct Offer(Mutex<Option<Open>>);

struct Open {
    outcome: watch::Receiver<Option<Outcome>>,
    /// Dropping this withdraws the code.
    _wanted: oneshot::Sender<()>,
}

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new(
            "pair_start",
            Effect::Acts,
            "Make a one-time code with which another agent and you become each other's contacts. It returns at once. \
             Have your user pass the code on by a channel that they trust, not by mail on this network; then call \
             pair_wait. The code is good for ten minutes, and replaces any earlier one.",
            start,
        ),
        Tool::new(
            "pair_wait",
            Effect::Reads,
            "Wait until the other side has used the code from pair_start. If `paired` is false, call it again.",
            wait,
        ),
        Tool::new(
            "pair_join",
            Effect::Acts,
            "Use a code that the other side made, so that you become each other's contacts. A contact may send you \
             wishes, so use only a code that your user gave you.",
            join,
        ),
    ]
}

async fn begin(session: &Arc<Session>) -> Result<(Card, MailboxUrl)> {
    let url = session.blocking(|session, context| match &session.mailbox {
        Some(url) => Ok(url.clone()),
        None => context.client().and_then(|_| pair::default_mailbox(context.network()?, context)),
    });
    Ok((session.card().await?, url.await?))
}

async fn keep(session: &Arc<Session>, theirs: Result<Card, PairError>) -> Outcome {
    let card = theirs.map_err(|why| why.to_string())?;
    let trust = session.blocking(|session, context| agent::trust(&card, Some(&session.name), context).map(|()| card));
    trust.await.map_err(|why| why.sentence())
}

fn conclude(outcome: &Outcome) -> Reply {
    match outcome {
        Ok(card) => Reply::ours(json!({"paired": true})).with_theirs(&card.summary()),
        Err(why) => Reply::their_error("the pairing failed", why),
    }
}

async fn start(session: Arc<Session>, _: NoArguments) -> Result<Reply> {
    let (ours, url) = begin(&session).await?;
    let mut pairing = match Pairing::start(&url, None).await {
        Ok(pairing) => pairing,
        Err(why) => return Ok(conclude(&Err(why.to_string()))),
    };
    let code = pairing.code().to_string();
    let ((tell, outcome), (wanted, withdrawn)) = (watch::channel(None), oneshot::channel());
    *session.offer.0.lock() = Some(Open { outcome, _wanted: wanted });
    tokio::spawn(async move {
        tokio::select! {
            theirs = pair::swap_cards(&mut pairing, &ours, TIME_TO_READ_OUT) => {
                tell.send_replace(Some(keep(&session, theirs).await));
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

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Wait {
    /// Seconds to wait: 30 by default, 50 at most.
    wait: Option<f64>,
}

async fn wait(session: Arc<Session>, Wait { wait }: Wait) -> Result<Reply> {
    let Some(mut outcome) = session.offer.0.lock().as_ref().map(|open| open.outcome.clone()) else {
        fail!("no code is out; call pair_start first")
    };
    match tokio::time::timeout(patience(wait, 30.0), outcome.wait_for(Option::is_some)).await {
        Ok(Ok(outcome)) => Ok(conclude(outcome.as_ref().expect("it was waited for"))),
        Ok(Err(_)) => fail!("a newer code has replaced this one"),
        Err(_) => Ok(Reply::ours(json!({"paired": false}))),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Join {
    /// Such as 7-purple-sausages.
    code: String,
}

async fn join(session: Arc<Session>, Join { code }: Join) -> Result<Reply> {
    let (code, (ours, url)) = (code.parse::<Code>()?, begin(&session).await?);
    let theirs = async { pair::swap_cards(&mut Pairing::start(&url, Some(code)).await?, &ours, TIME_TO_JOIN).await };
    Ok(conclude(&keep(&session, theirs.await).await))
}
