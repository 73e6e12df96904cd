//! The tools, a file for each group, and the one that reads on in the result of any.

mod agents;
pub mod answering;
pub mod asking;
mod chain;
mod mail;
mod mxp;
mod pairing;
mod pay;
mod rooms;
mod services;
mod topics;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::error::Result;
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool};

pub fn all(may_pay: bool) -> Vec<Tool> {
    let groups = [
        agents::tools,
        pairing::tools,
        mail::tools,
        rooms::tools,
        asking::tools,
        answering::tools,
        mxp::tools,
        services::tools,
        topics::tools,
        chain::tools,
    ];
    let read_more = Tool::new("read_more", Effect::Reads, read_more);
    groups.iter().flat_map(|group| group()).chain([read_more]).chain(may_pay.then(pay::tool)).collect()
}

/// Read on in a result that was too long and has a `cut` field. The pieces join to one JSON text.
#[derive(Deserialize, JsonSchema)]
struct ReadMore {
    /// The `cut.cursor` of the result.
    cursor: String,
}

async fn read_more(session: Arc<Session>, ReadMore { cursor }: ReadMore) -> Result<Reply> {
    Reply::resume(&session.truncated, &cursor)
}
