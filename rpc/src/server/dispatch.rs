//! JSON-RPC 2.0: from the bytes of a call or a batch to the bytes of its answer.

use std::sync::Arc;

use animesh_guard::json::{array_items, check_numbers};
use bytes::Bytes;
use futures_util::future::join_all;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tracing::debug;

use super::connections::HeldBytes;
use super::handler::{Call, Caller, Handler};
use crate::api::{Access, CallResult, Method, RpcError, SendRawTransaction};
use crate::context::Context;
use crate::limits::{MAX_BATCH, MAX_BATCH_ANSWER, MAX_OPEN_VALUES};

/// What a parsed value is counted as. An object with one field takes about twice this, and is counted with its comma.
const BYTES_PER_VALUE: usize = 384;

/// What goes back for one request body. Its bytes count against the caller until they have been sent.
pub(super) enum Response {
    /// It held only notifications.
    Nothing,
    Json(Bytes),
    /// A single call that lacked the token.
    NeedsToken(Bytes),
}

enum Request {
    One(RawCall),
    Batch(Vec<RawCall>),
}

#[derive(Default)]
struct RawCall {
    json: Value,
    /// Why it is refused unread: it holds a number that parsing has changed.
    inexact: Option<RpcError>,
}

impl RawCall {
    /// `text` is what `json` was parsed from. It is looked at only if there is a float, since nothing else is rounded.
    fn new(json: Value, text: &[u8]) -> Self {
        Self { inexact: has_float(&json).then(|| check_numbers(text).map_err(RpcError::params).err()).flatten(), json }
    }
}

fn has_float(json: &Value) -> bool {
    match json {
        Value::Array(items) => items.iter().any(has_float),
        Value::Object(fields) => fields.values().any(has_float),
        other => other.is_f64(),
    }
}

/// An answer as it is written.
struct Text(String, HeldBytes);

impl Text {
    fn push(&mut self, more: &str) {
        self.1.add(more.len());
        self.0.push_str(more);
    }
}

impl AsRef<[u8]> for Text {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

/// The node, and the handlers that its calls go to.
pub(super) struct Dispatcher {
    pub(super) node: Arc<Context>,
    pub(super) handlers: Vec<Handler>,
}

impl Dispatcher {
    /// Answers a request body: one call or a batch. `held` counts the body.
    pub(super) async fn answer(&self, caller: &Caller, body: Bytes, mut held: HeldBytes) -> Response {
        let _call = caller.connection.begin_call();
        let (id, result) = match parse(body, caller.access, &mut held) {
            Ok(Request::Batch(calls)) => return self.batch(caller, calls).await,
            Ok(Request::One(call)) => self.perform(caller, call).await,
            Err(error) => (Some(Value::Null), Err(error)),
        };
        let Some(id) = id else { return Response::Nothing };
        let lacks_token = matches!(result, Err(RpcError { code: RpcError::NEEDS_TOKEN, .. }));
        let mut text = Text(envelope(id, result), caller.connection.hold());
        text.1.add(text.0.len());
        let text = Bytes::from_owner(text);
        if lacks_token { Response::NeedsToken(text) } else { Response::Json(text) }
    }

    /// Transactions that follow one another run side by side, and so share a commit.
    async fn batch(&self, caller: &Caller, mut calls: Vec<RawCall>) -> Response {
        let mut text = Text(String::new(), caller.connection.hold());
        let is_tx = |call: &RawCall| call.json["method"] == SendRawTransaction::SIGNATURE.name;
        for group in calls.chunk_by_mut(|a, b| is_tx(a) && is_tx(b)) {
            let fits = text.0.len() < MAX_BATCH_ANSWER;
            let too_long = || RpcError::refused("the batch's answer is too long; split the batch");
            let one = async |call: RawCall| match fits {
                true => self.perform(caller, call).await,
                false => (call.json.get("id").cloned(), Err(too_long())),
            };
            for (id, result) in join_all(group.iter_mut().map(std::mem::take).map(one)).await {
                if let Some(id) = id {
                    text.push(if text.0.is_empty() { "[" } else { "," });
                    text.push(&envelope(id, result));
                }
            }
            // Calls that are refused never wait, and a thousand of them must not keep the thread from the node's peers.
            tokio::task::yield_now().await;
        }
        if text.0.is_empty() {
            return Response::Nothing;
        }
        text.push("]");
        Response::Json(Bytes::from_owner(text))
    }

    /// Runs one call. A notification has no id.
    async fn perform(&self, caller: &Caller, call: RawCall) -> (Option<Value>, CallResult<String>) {
        let RawCall { json: mut call, inexact } = call;
        let id = call.get("id").cloned();
        let id_fits = matches!(id, None | Some(Value::Null | Value::Number(_) | Value::String(_)));
        let name = call.get("method").and_then(Value::as_str).filter(|_| id_fits && call["jsonrpc"] == "2.0");
        let Some(name) = name else {
            let form = r#"a call is {"jsonrpc": "2.0", "id": …, "method": "…", "params": …}"#;
            let id = id.filter(|_| id_fits).unwrap_or_default();
            return (Some(id), Err(RpcError::new(RpcError::INVALID_REQUEST, form)));
        };
        if let Some(error) = inexact {
            // The id may be that very number.
            return (id.map(|id| if id.is_f64() { Value::Null } else { id }), Err(error));
        }
        let handler = match self.find(name, caller.access) {
            Ok(handler) => handler,
            Err(error) => return (id, Err(error)),
        };
        let params = call["params"].take();
        let result = handler.run(Call { context: self.node.clone(), caller: caller.clone() }, params).await;
        let (method, outcome) = (handler.signature.name, if result.is_ok() { "ok" } else { "error" });
        debug!(method, outcome, "answered a call");
        self.node.calls.get_or_create(&[("method", method), ("outcome", outcome)]).inc();
        (id, result)
    }

    fn find(&self, name: &str, access: Access) -> CallResult<&Handler> {
        const MAX_NAME: usize = 64;
        let Some(handler) = self.handlers.iter().find(|handler| handler.signature.name == name) else {
            let name: String = name.chars().take(MAX_NAME).collect();
            let known = self.handlers.iter().map(|handler| handler.signature.name);
            let nearest = known.min_by_key(|known| strsim::levenshtein(known, &name)).unwrap_or_default();
            let why = format!("there is no method {name:?}; the nearest is {nearest}");
            return Err(RpcError::new(RpcError::NO_SUCH_METHOD, why));
        };
        if access < handler.signature.access { Err(RpcError::needs_token(name)) } else { Ok(handler) }
    }
}

fn parse(body: Bytes, access: Access, held: &mut HeldBytes) -> CallResult<Request> {
    let not_json = |error: serde_json::Error| RpcError::new(RpcError::PARSE, format!("the body is not JSON: {error}"));
    if access < Access::Token {
        let values = count_values(&body);
        if values > MAX_OPEN_VALUES {
            serde_json::from_slice::<IgnoredAny>(&body).map_err(not_json)?;
            let why = format!("without the token, a request holds up to {MAX_OPEN_VALUES} values; split it");
            return Err(RpcError::new(RpcError::INVALID_REQUEST, why));
        }
        held.add(values * BYTES_PER_VALUE);
    }
    match serde_json::from_slice(&body).map_err(not_json)? {
        Value::Array(calls) if !(1..=MAX_BATCH).contains(&calls.len()) => {
            Err(RpcError::new(RpcError::INVALID_REQUEST, format!("a batch holds 1 to {MAX_BATCH} calls")))
        }
        Value::Array(calls) => {
            let mut texts = calls.iter().any(has_float).then(|| array_items(&body)).into_iter().flatten();
            Ok(Request::Batch(
                calls.into_iter().map(|call| RawCall::new(call, texts.next().unwrap_or_default())).collect(),
            ))
        }
        call => Ok(Request::One(RawCall::new(call, &body))),
    }
}

/// No fewer than the values inside some JSON. It sums in bytes, which the compiler does many at a time.
fn count_values(json: &[u8]) -> usize {
    let count =
        |piece: &[u8]| piece.iter().fold(0_u8, |sum, &c| sum.wrapping_add(u8::from((c == b',') | (c | 0x20 == b'{'))));
    json.chunks(128).map(|piece| usize::from(count(piece))).sum()
}

/// The answer to any request that comes from beyond loopback without the token.
pub(super) fn without_token() -> Bytes {
    envelope(Value::Null, Err(RpcError::needs_token("every call beyond loopback"))).into()
}

fn envelope(id: Value, result: CallResult<String>) -> String {
    let (key, value) = result.map_or_else(|error| ("error", json!(error).to_string()), |result| ("result", result));
    [r#"{"jsonrpc":"2.0","id":"#, &id.to_string(), ",\"", key, "\":", &value, "}"].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::MAX_NESTING;

    #[test]
    fn the_parser_nests_as_deep_as_the_limit_says() {
        let nests = |depth| serde_json::from_str::<Value>(&("[".repeat(depth) + &"]".repeat(depth))).is_ok();
        assert!(nests(MAX_NESTING) && !nests(MAX_NESTING + 1));
    }

    #[test]
    fn every_value_is_counted() {
        assert_eq!(count_values(br#"[{"a": 1, "b": [2]}, "text"]"#), 5);
        assert_eq!(count_values(&[b','; 1000]), 1000);
    }
}
