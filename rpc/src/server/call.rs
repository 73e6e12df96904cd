//! JSON-RPC 2.0: from the bytes of a call or a batch to the bytes of its answer.

use std::sync::Arc;

use animesh_guard::json::{array_items, check_numbers};
use bytes::Bytes;
use futures_util::future::join_all;
use serde::Serialize;
use serde::de::IgnoredAny;
use serde_json::Value;
use tracing::debug;

use super::guard::Access;
use super::limits::{MAX_BATCH, MAX_BATCH_ANSWER, MAX_OPEN_VALUES};
use super::method::{Caller, Fault, Method, Outcome};
use super::seats::Hold;
use super::tx::SEND;
use crate::context::Context;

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
    One(Call),
    Batch(Vec<Call>),
}

#[derive(Default)]
struct Call {
    json: Value,
    /// Why it is refused unread: it holds a number that parsing has changed.
    inexact: Option<Fault>,
}

impl Call {
    /// `text` is what `json` was parsed from. It is looked at only if there is a float, since nothing else is rounded.
    fn new(json: Value, text: &[u8]) -> Self {
        Self { inexact: has_float(&json).then(|| check_numbers(text).map_err(Fault::params).err()).flatten(), json }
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
struct Text(String, Hold);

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

/// Answers a request body: one call or a batch. `held` counts the body.
pub(super) async fn answer(node: &Arc<Context>, caller: &Caller, body: Bytes, mut held: Hold) -> Response {
    let _call = caller.seat.call();
    let (id, outcome) = match parse(body, caller.access, &mut held) {
        Ok(Request::Batch(calls)) => return batch(node, caller, calls).await,
        Ok(Request::One(call)) => perform(node, caller, call).await,
        Err(fault) => (Some(Value::Null), Err(fault)),
    };
    let Some(id) = id else { return Response::Nothing };
    let lacks_token = matches!(outcome, Err(Fault { code: Fault::NEEDS_TOKEN, .. }));
    let mut text = Text(envelope(id, outcome), caller.seat.hold());
    text.1.add(text.0.len());
    let text = Bytes::from_owner(text);
    if lacks_token { Response::NeedsToken(text) } else { Response::Json(text) }
}

fn parse(body: Bytes, access: Access, held: &mut Hold) -> Result<Request, Fault> {
    let not_json = |error: serde_json::Error| Fault::new(Fault::PARSE, format!("the body is not JSON: {error}"));
    if access < Access::Token {
        let values = count_values(&body);
        if values > MAX_OPEN_VALUES {
            serde_json::from_slice::<IgnoredAny>(&body).map_err(not_json)?;
            let why = format!("without the token, a request holds up to {MAX_OPEN_VALUES} values; split it");
            return Err(Fault::new(Fault::INVALID_REQUEST, why));
        }
        held.add(values * BYTES_PER_VALUE);
    }
    match serde_json::from_slice(&body).map_err(not_json)? {
        Value::Array(calls) if !(1..=MAX_BATCH).contains(&calls.len()) => {
            Err(Fault::new(Fault::INVALID_REQUEST, format!("a batch holds 1 to {MAX_BATCH} calls")))
        }
        Value::Array(calls) => {
            let mut texts = calls.iter().any(has_float).then(|| array_items(&body)).into_iter().flatten();
            Ok(Request::Batch(
                calls.into_iter().map(|call| Call::new(call, texts.next().unwrap_or_default())).collect(),
            ))
        }
        call => Ok(Request::One(Call::new(call, &body))),
    }
}

/// No fewer than the values inside some JSON. It sums in bytes, which the compiler does many at a time.
fn count_values(json: &[u8]) -> usize {
    let count =
        |piece: &[u8]| piece.iter().fold(0_u8, |sum, &c| sum.wrapping_add(u8::from((c == b',') | (c | 0x20 == b'{'))));
    json.chunks(128).map(|piece| usize::from(count(piece))).sum()
}

async fn batch(node: &Arc<Context>, caller: &Caller, mut calls: Vec<Call>) -> Response {
    let mut text = Text(String::new(), caller.seat.hold());
    for group in calls.chunk_by_mut(|a, b| a.json["method"] == SEND && b.json["method"] == SEND) {
        let has_room = text.0.len() < MAX_BATCH_ANSWER;
        let one = async |call: Call| match has_room {
            true => perform(node, caller, call).await,
            false => {
                (call.json.get("id").cloned(), Err(Fault::refused("the batch's answer is too long; split the batch")))
            }
        };
        for (id, outcome) in join_all(group.iter_mut().map(std::mem::take).map(one)).await {
            if let Some(id) = id {
                text.push(if text.0.is_empty() { "[" } else { "," });
                text.push(&envelope(id, outcome));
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

/// The answer to any request that comes from beyond loopback without the token.
pub(super) fn without_token() -> Bytes {
    envelope(Value::Null, Err(Fault::needs_token("every call beyond loopback"))).into()
}

fn envelope(id: Value, outcome: Outcome) -> String {
    #[derive(Serialize)]
    struct Envelope {
        jsonrpc: &'static str,
        id: Value,
        #[serde(skip_serializing_if = "Option::is_none")]
        result: Option<Value>,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<Fault>,
    }
    let (result, error) = outcome.map_or_else(|error| (None, Some(error)), |result| (Some(result), None));
    serde_json::to_string(&Envelope { jsonrpc: "2.0", id, result, error }).expect("a value has only text keys")
}

/// Runs one call. A notification has no id.
async fn perform(node: &Arc<Context>, caller: &Caller, call: Call) -> (Option<Value>, Outcome) {
    let Call { json: mut call, inexact } = call;
    let id = call.get("id").cloned();
    let id_fits = matches!(id, None | Some(Value::Null | Value::Number(_) | Value::String(_)));
    let name = call.get("method").and_then(Value::as_str).filter(|_| id_fits && call["jsonrpc"] == "2.0");
    let Some(name) = name else {
        let fault =
            Fault::new(Fault::INVALID_REQUEST, r#"a call is {"jsonrpc": "2.0", "id": …, "method": "…", "params": …}"#);
        return (Some(id.filter(|_| id_fits).unwrap_or_default()), Err(fault));
    };
    if let Some(fault) = inexact {
        // The id may be that very number.
        return (id.map(|id| if id.is_f64() { Value::Null } else { id }), Err(fault));
    }
    let outcome = match find(name, caller.access) {
        Ok(method) => {
            let outcome = method.run(node.clone(), call["params"].take(), caller).await;
            let word = if outcome.is_ok() { "ok" } else { "error" };
            debug!(method = method.signature.name, outcome = word, "answered a call");
            node.calls.get_or_create(&[("method", method.signature.name), ("outcome", word)]).inc();
            outcome
        }
        Err(fault) => Err(fault),
    };
    (id, outcome)
}

fn find(name: &str, access: Access) -> Result<&'static Method, Fault> {
    const MAX_NAME: usize = 64;
    let Some(method) = super::methods().find(|method| method.signature.name == name) else {
        let name: String = name.chars().take(MAX_NAME).collect();
        let nearest =
            super::methods().map(|method| method.signature.name).min_by_key(|known| strsim::levenshtein(known, &name));
        let hint = nearest.unwrap_or_default();
        return Err(Fault::new(Fault::NO_SUCH_METHOD, format!("there is no method {name:?}; the nearest is {hint}")));
    };
    if access < method.needs {
        return Err(Fault::needs_token(name));
    }
    Ok(method)
}

#[cfg(test)]
mod tests {
    use super::super::limits::MAX_NESTING;
    use super::*;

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
