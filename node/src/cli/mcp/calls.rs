//! Tools for MXP: finding services, and calling them.

use std::sync::Arc;

use animesh_mxp::Uuid;
use rmcp::schemars::{self, JsonSchema};
use serde::Deserialize;
use serde_json::{Value, json};

use super::agents::page;
use super::reply::Reply;
use super::session::Session;
use super::tool::{Effect, Tool, patience};
use crate::cli::failure::{Result, fail};

pub fn tools() -> Vec<Tool> {
    vec![
        Tool::new(
            "mxp_discover",
            Effect::Reads,
            "List the agents that can be called by MXP, with their descriptions and whether they are online. \
             `partial: true` means that some may be missing: search for a rarer capability.",
            discover,
        ),
        Tool::new(
            "mxp_call",
            Effect::Acts,
            "Call an agent's MXP service, and wait for its response. The response is `text`, or `hex` if it is not text.",
            call,
        ),
    ]
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Discover {
    /// Only agents that say they can do this.
    capability: Option<String>,
    /// The `next_offset` of the last page.
    offset: Option<usize>,
}

async fn discover(session: Arc<Session>, Discover { capability, offset }: Discover) -> Result<Reply> {
    let found: Value = session.call("mxp.discover", json!([capability])).await?;
    Ok(page(found["agents"].as_array().map_or(&[], Vec::as_slice), found["partial"] == true, offset))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Call {
    /// A contact's name, or an `mxp_id`.
    to: String,
    /// What to send. For a service that takes JSON, write the JSON as text.
    #[serde(default)]
    data: String,
    /// Whether `data` is bytes in hex.
    #[serde(default)]
    hex: bool,
    /// Seconds to wait for the response: 30 by default, 50 at most.
    wait: Option<f64>,
}

async fn call(session: Arc<Session>, Call { to, data, hex, wait }: Call) -> Result<Reply> {
    let id = match to.trim().parse::<Uuid>() {
        Ok(id) => id,
        Err(_) => match session.roster(move |roster, name| roster.resolve(name, &to)).await? {
            Some(card) => card.mxp_id(),
            None => fail!("`to` is neither an MXP id nor a contact's name; mxp_discover lists the ids"),
        },
    };
    let params = json!([id, data, patience(wait, 30.0).as_secs_f64().max(1.0), if hex { "hex" } else { "text" }]);
    Ok(match session.blocking(|_, context| context.client()?.ask::<Value>("mxp.call", params)).await? {
        Ok(mut response) => {
            let (key, value) = match response["text"].take() {
                Value::Null => ("hex", response["data"].take()),
                text => ("text", text),
            };
            Reply::ours(json!({"to": id})).with_theirs(&Value::from_iter([(key, value)]))
        }
        Err(why) => Reply::their_error("the call failed", &why),
    })
}
