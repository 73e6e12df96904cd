//! JSON-RPC 2.0: requests, batches, parameters and errors.

use std::pin::Pin;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tracing::debug;

use super::guard::Access;
use super::socket::Socket;
use crate::Error;
use crate::engine::Engine;

/// Calls in one batch. With [`MAX_BATCH_ANSWER`], it bounds the work and memory that one request can ask for.
const MAX_BATCH: usize = 1000;
/// Once a batch's answers are this long, its remaining calls are refused.
const MAX_BATCH_ANSWER: usize = 64 * 1024 * 1024;

pub(super) type Outcome = Result<Value, Fault>;
pub(super) type Answer = Pin<Box<dyn Future<Output = Outcome> + Send>>;

/// One row of the method table.
pub(super) struct Method {
    pub(super) name: &'static str,
    pub(super) params: Names,
    pub(super) needs: Access,
    run: Run,
}

/// The names of a method's parameters, in their positional order.
type Names = &'static [&'static str];
type Blocking = fn(&Arc<Engine>, Params) -> Outcome;
type Task = fn(Arc<Engine>, Params) -> Answer;

enum Run {
    Blocking(Blocking),
    Async(Task),
}

impl Method {
    /// A method that is open on loopback. It runs on a thread that may wait for the disk.
    pub(super) const fn open(name: &'static str, params: Names, run: Blocking) -> Self {
        Self { name, params, needs: Access::Open, run: Run::Blocking(run) }
    }

    /// The same, behind the token.
    pub(super) const fn admin(name: &'static str, params: Names, run: Blocking) -> Self {
        Self { name, params, needs: Access::Token, run: Run::Blocking(run) }
    }

    /// A method that waits for other parts of the node.
    pub(super) const fn task(name: &'static str, params: Names, needs: Access, run: Task) -> Self {
        Self { name, params, needs, run: Run::Async(run) }
    }
}

/// Who made a request.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) access: Access,
    /// `None` over plain HTTP.
    pub(super) socket: Option<Arc<Socket>>,
}

/// A call's parameters, however they were given.
pub(super) struct Params {
    names: Names,
    values: Vec<Value>,
    pub(super) caller: Caller,
}

impl Params {
    fn new(names: Names, given: Value, caller: Caller) -> Result<Self, Fault> {
        let expected = || if names.is_empty() { "none".to_owned() } else { names.join(", ") };
        let mut values = vec![Value::Null; names.len()];
        match given {
            Value::Null => {}
            Value::Array(list) if list.len() <= names.len() => {
                values.iter_mut().zip(list).for_each(|(slot, value)| *slot = value)
            }
            Value::Array(_) => return Err(Fault::params(format!("too many parameters; expected: {}", expected()))),
            Value::Object(map) => {
                for (name, value) in map {
                    let place = names.iter().position(|known| *known == name);
                    let unknown = || Fault::params(format!("unknown parameter {name:?}; expected: {}", expected()));
                    values[place.ok_or_else(unknown)?] = value;
                }
            }
            _ => return Err(Fault::new(Fault::INVALID_REQUEST, "`params` must be an array or an object")),
        }
        Ok(Self { names, values, caller })
    }

    /// The WebSocket that the call came by.
    pub(super) fn socket(&self) -> Result<&Socket, Fault> {
        self.caller.socket.as_deref().ok_or_else(|| Fault::refused("subscriptions need the WebSocket at /ws"))
    }

    /// The parameter at `place`. Ask for an `Option` if it may be left out.
    pub(super) fn get<T: DeserializeOwned>(&self, place: usize) -> Result<T, Fault> {
        let (name, value) = (self.names[place], &self.values[place]);
        T::deserialize(value).map_err(|error| match value {
            Value::Null => Fault::params(format!("the parameter `{name}` is missing")),
            _ => Fault::params(format!("`{name}`: {error}")),
        })
    }

    /// The bytes that the parameter at `place` gives in hex.
    pub(super) fn bytes(&self, place: usize) -> Result<Vec<u8>, Fault> {
        if let Some(bytes) = self.values[place].as_str().and_then(from_hex) {
            return Ok(bytes);
        }
        animesh_wire::parse_hex(&self.get::<String>(place)?)
            .map_err(|error| Fault::params(format!("`{}`: {error}", self.names[place])))
    }
}

/// A JSON-RPC error.
#[derive(Debug, Serialize)]
pub(super) struct Fault {
    code: i32,
    message: String,
}

impl Fault {
    const PARSE: i32 = -32700;
    const INVALID_REQUEST: i32 = -32600;
    const NO_SUCH_METHOD: i32 = -32601;
    const INVALID_PARAMS: i32 = -32602;
    const INTERNAL: i32 = -32603;
    const REFUSED: i32 = -32000;
    const NEEDS_TOKEN: i32 = -32001;
    /// Characters in a message. One may quote what the caller sent.
    const MAX_MESSAGE: usize = 1000;

    fn new(code: i32, message: impl ToString) -> Self {
        Self { code, message: message.to_string().chars().take(Self::MAX_MESSAGE).collect() }
    }

    pub(super) fn needs_token(what: &str) -> Self {
        let message =
            format!("{what} needs `Authorization: Bearer` with the content of rpc.token in the data directory");
        Self::new(Self::NEEDS_TOKEN, message)
    }

    /// The parameters are wrong in form.
    pub(super) fn params(message: impl ToString) -> Self {
        Self::new(Self::INVALID_PARAMS, message)
    }

    /// The call was understood, and breaks a rule or cannot be done.
    pub(super) fn refused(message: impl ToString) -> Self {
        Self::new(Self::REFUSED, message)
    }
}

impl<E: Into<Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        let error = error.into();
        Self::new(if matches!(error, Error::Store(_)) { Self::INTERNAL } else { Self::REFUSED }, error)
    }
}

/// Makes a method's result.
pub(super) fn reply(value: impl Serialize) -> Outcome {
    serde_json::to_value(value).map_err(|error| Fault::new(Fault::INTERNAL, error))
}

/// Bytes as `0x` hex.
pub(super) fn to_hex(bytes: &[u8]) -> String {
    format!("0x{}", hex::encode(bytes))
}

/// Well-formed hex, read with no branch for each digit, since a transfer has some ten thousand of them.
fn from_hex(text: &str) -> Option<Vec<u8>> {
    let (pairs, []) = text.strip_prefix("0x").unwrap_or(text).as_bytes().as_chunks::<2>() else { return None };
    let is_digit = |c: u8| (c.wrapping_sub(b'0') < 10) | ((c | 0x20).wrapping_sub(b'a') < 6);
    let value = |c: u8| (c & 0xf) + 9 * (c >> 6);
    let all_digits = pairs.as_flattened().iter().fold(true, |all, &c| all & is_digit(c));
    all_digits.then(|| pairs.iter().map(|&[high, low]| (value(high) << 4) | value(low)).collect())
}

/// What goes back for one request body.
pub(super) enum Response {
    /// It held only notifications.
    Nothing,
    Json(String),
    /// A single call that lacked the token.
    NeedsToken(String),
}

/// Answers a request body: one call or a batch.
pub(super) async fn answer(engine: &Arc<Engine>, caller: &Caller, body: &[u8]) -> Response {
    let refuse = |code, message: String| Response::Json(envelope(&Value::Null, Err(Fault::new(code, message))));
    let mut calls = match serde_json::from_slice(body) {
        Err(error) => return refuse(Fault::PARSE, format!("the body is not JSON: {error}")),
        Ok(Value::Array(calls)) if (1..=MAX_BATCH).contains(&calls.len()) => calls,
        Ok(Value::Array(_)) => return refuse(Fault::INVALID_REQUEST, format!("a batch holds 1 to {MAX_BATCH} calls")),
        Ok(call) => {
            return match perform(engine, caller, call).await {
                (None, _) => Response::Nothing,
                (Some(id), outcome @ Err(Fault { code: Fault::NEEDS_TOKEN, .. })) => {
                    Response::NeedsToken(envelope(&id, outcome))
                }
                (Some(id), outcome) => Response::Json(envelope(&id, outcome)),
            };
        }
    };
    let (mut answers, mut length) = (Vec::new(), 0);
    for group in calls.chunk_by_mut(|a, b| a["method"] == super::tx::SEND && b["method"] == super::tx::SEND) {
        let has_room = length < MAX_BATCH_ANSWER;
        let one = async |call: Value| match has_room {
            true => perform(engine, caller, call).await,
            false => (call.get("id").cloned(), Err(Fault::refused("the batch's answer is too long; split the batch"))),
        };
        for (id, outcome) in futures_util::future::join_all(group.iter_mut().map(Value::take).map(one)).await {
            answers.extend(id.map(|id| envelope(&id, outcome)).inspect(|answer| length += answer.len()));
        }
    }
    if answers.is_empty() { Response::Nothing } else { Response::Json(format!("[{}]", answers.join(","))) }
}

/// The answer to any request that comes from beyond loopback without the token.
pub(super) fn without_token() -> String {
    envelope(&Value::Null, Err(Fault::needs_token("every call beyond loopback")))
}

fn envelope(id: &Value, outcome: Outcome) -> String {
    match outcome {
        Ok(result) => json!({"jsonrpc": "2.0", "id": id, "result": result}),
        Err(error) => json!({"jsonrpc": "2.0", "id": id, "error": error}),
    }
    .to_string()
}

/// Runs one call. A notification has no id.
async fn perform(engine: &Arc<Engine>, caller: &Caller, mut call: Value) -> (Option<Value>, Outcome) {
    let id = call.get("id").cloned();
    let id_fits = matches!(id, None | Some(Value::Null | Value::Number(_) | Value::String(_)));
    let name = call.get("method").and_then(Value::as_str).filter(|_| id_fits && call["jsonrpc"] == "2.0");
    let Some(name) = name else {
        let fault =
            Fault::new(Fault::INVALID_REQUEST, r#"a call is {"jsonrpc": "2.0", "id": …, "method": "…", "params": …}"#);
        return (Some(id.filter(|_| id_fits).unwrap_or_default()), Err(fault));
    };
    let outcome = match find(name, caller.access) {
        Ok(method) => {
            let outcome = run(engine.clone(), method, call["params"].take(), caller).await;
            let word = if outcome.is_ok() { "ok" } else { "error" };
            debug!(method = method.name, outcome = word, "answered a call");
            engine.meters.rpc_calls.get_or_create(&[("method", method.name), ("outcome", word)]).inc();
            outcome
        }
        Err(fault) => Err(fault),
    };
    (id, outcome)
}

fn find(name: &str, access: Access) -> Result<&'static Method, Fault> {
    const MAX_NAME: usize = 64;
    let name: String = name.chars().take(MAX_NAME).collect();
    let Some(method) = super::methods().find(|method| method.name == name) else {
        let nearest = super::methods().map(|method| method.name).min_by_key(|known| strsim::levenshtein(known, &name));
        let hint = nearest.unwrap_or_default();
        return Err(Fault::new(Fault::NO_SUCH_METHOD, format!("there is no method {name:?}; the nearest is {hint}")));
    };
    if access < method.needs {
        return Err(Fault::needs_token(&name));
    }
    Ok(method)
}

async fn run(engine: Arc<Engine>, method: &Method, params: Value, caller: &Caller) -> Outcome {
    let params = Params::new(method.params, params, caller.clone())?;
    match method.run {
        Run::Async(run) => run(engine, params).await,
        Run::Blocking(run) => tokio::task::spawn_blocking(move || run(&engine, params))
            .await
            .map_err(|error| Fault::new(Fault::INTERNAL, error))?,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn hex_is_read_as_the_library_reads_it() {
        for (high, low) in (0..=255_u8).flat_map(|high| (0..=255_u8).map(move |low| (high, low))) {
            let text = format!("00{}{}", char::from(high), char::from(low));
            assert_eq!(super::from_hex(&text), hex::decode(&text).ok(), "{text:?}");
        }
    }
}
