//! The tool that reads on in a truncated result.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::error::Result;
use crate::reply::Reply;
use crate::session::Session;
use crate::tool::{Effect, Tool};

pub fn tool() -> Tool {
    let about = "Read on in a result that was too long and has a `cut` field. The pieces join to one JSON text.";
    Tool::new("read_more", Effect::Reads, about, read_more)
}

#[derive(Deserialize, JsonSchema)]
struct ReadMore {
    /// The `cut.cursor` of the result.
    cursor: String,
}

async fn read_more(session: Arc<Session>, ReadMore { cursor }: ReadMore) -> Result<Reply> {
    Reply::resume(&session.truncated, &cursor)
}
