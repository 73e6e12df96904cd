//! Tools for MXP: finding services, and calling them.

use std::sync::Arc;

use animesh_mxp::Uuid;
use animesh_rpc::api::{Encoding, MxpCall, MxpDiscover, MxpResponse};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::agents::page;
use crate::error::{Result, fail};
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool, bounded_wait};

pub fn tools() -> Vec<Tool> {
    vec![Tool::new("mxp_discover", Effect::Reads, discover), Tool::new("mxp_call", Effect::Acts, call)]
}

/// List the agents that can be called by MXP, with their descriptions and whether they are online. `partial: true`
/// means that some may be missing: search for a rarer capability.
#[derive(Deserialize, JsonSchema)]
struct Discover {
    /// Only agents that say they can do this.
    capability: Option<String>,
    /// The `next_offset` of the last page.
    offset: Option<usize>,
}

async fn discover(session: Arc<Session>, Discover { capability, offset }: Discover) -> Result<Reply> {
    let search = session.call(MxpDiscover { capability }).await?;
    Ok(page(&search.found.agents, search.partial, offset))
}

/// Call an agent's MXP service, and wait for its response. The response is `text`, or `hex` if it is not text.
#[derive(Deserialize, JsonSchema)]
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
    let (timeout, encoding) = (Some(bounded_wait(wait, 30.0).as_secs_f64().max(1.0)), hex.then_some(Encoding::Hex));
    let response =
        match session.try_call(MxpCall { to: id.to_string(), data: Some(data.into()), timeout, encoding }).await? {
            Ok(MxpResponse { text: Some(text), .. }) => json!({"text": text}),
            Ok(MxpResponse { data, .. }) => json!({"hex": data}),
            Err(why) => return Ok(Reply::their_error("the call failed", why)),
        };
    Ok(Reply::ours(json!({"to": id})).with_theirs(&response))
}
