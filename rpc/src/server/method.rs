//! One method: its row in the table, its parameters, and its result or error.

use std::pin::Pin;
use std::sync::Arc;

use animesh_chain::StoreError;
use animesh_fullnode::ChainError;
use axum::http::HeaderValue;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::guard::Access;
use super::limits::MAX_ERROR;
use super::seats::Seat;
use super::shape::{Fields, Shape};
use super::socket::Socket;
use crate::context::Context;

pub(super) type Outcome = Result<Value, Fault>;
type Blocking = fn(&Arc<Context>, Params) -> Outcome;
type Task = fn(Arc<Context>, Params) -> Pin<Box<dyn Future<Output = Outcome> + Send>>;

/// One row of the method table. Calls are dispatched by it, and `rpc.discover` is made from it.
pub(super) struct Method {
    pub(super) signature: Signature,
    pub(super) needs: Access,
    run: Run,
}

pub(super) struct Signature {
    pub(super) name: &'static str,
    pub(super) summary: &'static str,
    pub(super) params: Fields,
    pub(super) result: Shape,
}

enum Run {
    Blocking(Blocking),
    Async(Task),
}

impl Signature {
    pub(super) const fn takes(self, params: Fields) -> Self {
        Self { params, ..self }
    }

    pub(super) const fn gives(self, result: Shape) -> Self {
        Self { result, ..self }
    }

    /// A method that is open on loopback. It runs on a thread that may wait for the disk.
    pub(super) const fn open(self, run: Blocking) -> Method {
        Method { signature: self, needs: Access::Open, run: Run::Blocking(run) }
    }

    /// The same, behind the token.
    pub(super) const fn admin(self, run: Blocking) -> Method {
        Method { signature: self, needs: Access::Token, run: Run::Blocking(run) }
    }

    /// A method that waits for other parts of the node.
    pub(super) const fn task(self, needs: Access, run: Task) -> Method {
        Method { signature: self, needs, run: Run::Async(run) }
    }
}

impl Method {
    /// Begins a row. So far it takes nothing and gives null.
    pub(super) const fn named(name: &'static str, summary: &'static str) -> Signature {
        Signature { name, summary, params: &[], result: Shape::Null }
    }

    pub(super) async fn run(&self, node: Arc<Context>, params: Value, caller: &Caller) -> Outcome {
        let params = Params::new(self.signature.params, params, caller.clone())?;
        match self.run {
            Run::Async(run) => run(node, params).await,
            Run::Blocking(run) => {
                let turn = caller.seat.reader().await;
                let work = tokio::task::spawn_blocking(move || {
                    let _turn = turn;
                    run(&node, params)
                });
                work.await.map_err(|error| Fault::new(Fault::INTERNAL, error))?
            }
        }
    }
}

/// Who made a request.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) access: Access,
    pub(super) seat: Arc<Seat>,
    /// The request's `Host` header: our address as the caller knows it.
    pub(super) host: Option<HeaderValue>,
    /// `None` over plain HTTP.
    pub(super) socket: Option<Arc<Socket>>,
}

/// A call's parameters, however they were given.
pub(super) struct Params {
    fields: Fields,
    values: Vec<Value>,
    pub(super) caller: Caller,
}

impl Params {
    fn new(fields: Fields, given: Value, caller: Caller) -> Result<Self, Fault> {
        let names = || fields.iter().map(|(name, _)| *name);
        let expected = || if fields.is_empty() { "none".to_owned() } else { Vec::from_iter(names()).join(", ") };
        let mut values = vec![Value::Null; fields.len()];
        match given {
            Value::Null => {}
            Value::Array(list) if list.len() <= fields.len() => {
                values.iter_mut().zip(list).for_each(|(slot, value)| *slot = value)
            }
            Value::Array(_) => return Err(Fault::params(format!("too many parameters; expected: {}", expected()))),
            Value::Object(map) => {
                for (name, value) in map {
                    let place = names().position(|known| known == name);
                    let unknown = || Fault::params(format!("unknown parameter {name:?}; expected: {}", expected()));
                    values[place.ok_or_else(unknown)?] = value;
                }
            }
            _ => return Err(Fault::new(Fault::INVALID_REQUEST, "`params` must be an array or an object")),
        }
        match fields.iter().zip(&values).find(|((_, shape), value)| shape.is_required() && value.is_null()) {
            Some(((name, _), _)) => Err(Fault::missing(name)),
            None => Ok(Self { fields, values, caller }),
        }
    }

    /// The WebSocket that the call came by.
    pub(super) fn socket(&self) -> Result<&Socket, Fault> {
        self.caller.socket.as_deref().ok_or_else(|| Fault::refused("subscriptions need the WebSocket at /ws"))
    }

    /// The parameter at `place`. Ask for an `Option` if it may be left out.
    pub(super) fn get<'a, T: Deserialize<'a>>(&'a self, place: usize) -> Result<T, Fault> {
        let (name, value) = (self.fields[place].0, &self.values[place]);
        T::deserialize(value).map_err(|error| match value {
            Value::Null => Fault::missing(name),
            _ => Fault::params(format!("`{name}`: {error}")),
        })
    }

    /// The bytes that the parameter at `place` gives in hex.
    pub(super) fn bytes(&self, place: usize) -> Result<Vec<u8>, Fault> {
        animesh_wire::parse_hex(self.get(place)?)
            .map_err(|error| Fault::params(format!("`{}`: {error}", self.fields[place].0)))
    }
}

/// A JSON-RPC error.
#[derive(Debug, Serialize)]
pub(super) struct Fault {
    pub(super) code: i32,
    message: String,
}

impl Fault {
    pub(super) const PARSE: i32 = -32700;
    pub(super) const INVALID_REQUEST: i32 = -32600;
    pub(super) const NO_SUCH_METHOD: i32 = -32601;
    const INVALID_PARAMS: i32 = -32602;
    const INTERNAL: i32 = -32603;
    const REFUSED: i32 = -32000;
    pub(super) const NEEDS_TOKEN: i32 = -32001;

    pub(super) fn new(code: i32, message: impl ToString) -> Self {
        Self { code, message: message.to_string().chars().take(MAX_ERROR).collect() }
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

    fn missing(name: &str) -> Self {
        Self::params(format!("the parameter `{name}` is missing"))
    }

    /// The call was understood, and breaks a rule or cannot be done.
    pub(super) fn refused(message: impl ToString) -> Self {
        Self::new(Self::REFUSED, message)
    }
}

impl<E: std::error::Error + 'static> From<E> for Fault {
    /// A fault of the chain's store is the node's own. Any other error is a refusal.
    fn from(error: E) -> Self {
        let any: &dyn std::error::Error = &error;
        let is_store = any.is::<StoreError>() || matches!(any.downcast_ref(), Some(ChainError::Store(_)));
        Self::new(if is_store { Self::INTERNAL } else { Self::REFUSED }, error)
    }
}

/// Makes a method's result.
pub(super) fn reply(value: impl Serialize) -> Outcome {
    serde_json::to_value(value).map_err(|error| Fault::new(Fault::INTERNAL, error))
}
