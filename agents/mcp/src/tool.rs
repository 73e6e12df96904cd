//! One tool: what the client is told of it, and the function behind it.
//!
//! Its arguments' type gives its schema, and that type's doc comment is the description that the model reads.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use rmcp::model::{self, JsonObject, ToolAnnotations};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::Result;
use crate::limits::MAX_WAIT;
use crate::reply::Reply;
use crate::schema;
use crate::session::Session;

/// What a call does, by which a client decides whether to ask its user first.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    /// It changes nothing.
    Reads,
    /// It says something to others, makes a contact, or takes messages that are then gone.
    Acts,
    /// It gives away what cannot be got back.
    Spends,
}

/// Reads the arguments, and gives the work on them.
type Start = Box<dyn Fn(Arc<Session>, Value) -> Result<BoxFuture<'static, Result<Reply>>> + Send + Sync>;

pub struct Tool {
    pub listing: model::Tool,
    start: Start,
}

impl Tool {
    pub fn new<A, F>(name: &'static str, effect: Effect, run: fn(Arc<Session>, A) -> F) -> Self
    where
        A: DeserializeOwned + JsonSchema + 'static,
        F: Future<Output = Result<Reply>> + Send + 'static,
    {
        let start: Start =
            Box::new(move |session, arguments| Ok(Box::pin(run(session, serde_json::from_value(arguments)?))));
        Self { listing: listing(name, effect, A::json_schema(&mut SchemaGenerator::default())), start }
    }

    pub async fn run(&self, session: Arc<Session>, mut arguments: JsonObject) -> Reply {
        let model::Tool { name, input_schema, .. } = &self.listing;
        match schema::coerce(input_schema, &mut arguments).and_then(|()| (self.start)(session, arguments.into())) {
            Ok(work) => work.await.unwrap_or_else(|why| Reply::error(&why.0)),
            Err(why) => Reply::error(&format!("the arguments do not fit {name}'s schema: {why}")),
        }
    }
}

fn listing(name: &'static str, effect: Effect, schema: Schema) -> model::Tool {
    let mut schema = schema.as_object().expect("arguments are a struct").clone();
    let about = schema.remove("description");
    let about = about.as_ref().and_then(Value::as_str).expect("arguments have a doc comment").replace('\n', " ");
    schema::simplify(&mut schema);
    // Some clients refuse a schema without it.
    schema.entry("properties").or_insert(JsonObject::new().into());
    let hints = ToolAnnotations::new()
        .read_only(effect == Effect::Reads)
        .idempotent(effect == Effect::Reads)
        .destructive(effect == Effect::Spends)
        .open_world(true);
    let title = name[..1].to_uppercase() + &name[1..].replace('_', " ");
    model::Tool::new(name, about, schema).with_title(title).with_annotations(hints)
}

/// A `wait` argument, or else `usual` seconds, within [`MAX_WAIT`].
pub fn bounded_wait(wait: Option<f64>, usual: f64) -> Duration {
    Duration::from_secs_f64(wait.unwrap_or(usual).clamp(0.0, MAX_WAIT.as_secs_f64()))
}
