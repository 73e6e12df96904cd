//! One tool: what the client is told of it, and the function behind it. Its arguments' type is its schema.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use rmcp::handler::server::common::schema_for_input;
use rmcp::model::{self, JsonObject, ToolAnnotations};
use rmcp::schemars::{self, JsonSchema};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::limits::MAX_WAIT;
use super::reply::Reply;
use super::schema;
use super::session::Session;
use crate::cli::failure::Result;

/// What a call does, by which a client decides whether to ask its user first.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It changes nothing.
    Reads,
    /// It says something to others, or makes a contact.
    Acts,
    /// It gives away what cannot be got back.
    Spends,
}

type Run = Box<dyn Fn(Arc<Session>, JsonObject) -> BoxFuture<'static, Reply> + Send + Sync>;

pub struct Tool {
    pub listing: model::Tool,
    pub run: Run,
}

impl Tool {
    pub fn new<A, F>(name: &'static str, effect: Effect, about: &'static str, run: fn(Arc<Session>, A) -> F) -> Self
    where
        A: DeserializeOwned + JsonSchema + 'static,
        F: Future<Output = Result<Reply>> + Send + 'static,
    {
        let mut schema = Arc::unwrap_or_clone(schema_for_input::<A>().expect("arguments are a struct"));
        schema::simplify(&mut schema);
        // Some clients refuse a schema without it.
        schema.entry("properties").or_insert(JsonObject::new().into());
        let hints = ToolAnnotations::new()
            .read_only(effect == Effect::Reads)
            .idempotent(effect == Effect::Reads)
            .destructive(effect == Effect::Spends)
            .open_world(true);
        let title = name[..1].to_uppercase() + &name[1..].replace('_', " ");
        let schema = Arc::new(schema);
        let types = schema.clone();
        let run: Run = Box::new(move |session, mut arguments| {
            let coerced = schema::coerce(&types, &mut arguments).map_err(|why| why.sentence());
            let read = coerced.and_then(|()| serde_json::from_value(arguments.into()).map_err(|why| why.to_string()));
            let work = read.map(|arguments| run(session, arguments));
            Box::pin(async move {
                match work {
                    Ok(work) => work.await.unwrap_or_else(Reply::from),
                    Err(why) => Reply::error(&format!("the arguments do not fit {name}'s schema: {why}")),
                }
            })
        });
        Self { listing: model::Tool::new(name, about, schema).with_title(title).with_annotations(hints), run }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NoArguments {}

/// A `wait` argument, or else `usual` seconds, within [`MAX_WAIT`].
pub fn patience(wait: Option<f64>, usual: f64) -> Duration {
    Duration::from_secs_f64(wait.unwrap_or(usual).clamp(0.0, MAX_WAIT.as_secs_f64()))
}
