//! The function behind a method, with its types erased so that one table holds them all.

use std::ops::Deref;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use hyper::header::HeaderValue;
use serde::Serialize;
use serde_json::Value;

use super::connections::Connection;
use super::subscriptions::Subscriptions;
use crate::api::{Access, CallResult, Method, RpcError, Signature};
use crate::context::Context;

/// Who made a request.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) access: Access,
    pub(super) connection: Arc<Connection>,
    /// The request's `Host` header: our address as the caller knows it.
    pub(super) host: Option<HeaderValue>,
    /// `None` over plain HTTP.
    pub(super) subscriptions: Option<Arc<Subscriptions>>,
}

/// What a handler is given beside its request. It dereferences to the node's [`Context`].
pub(super) struct Call {
    pub(super) context: Arc<Context>,
    pub(super) caller: Caller,
}

impl Deref for Call {
    type Target = Arc<Context>;

    fn deref(&self) -> &Arc<Context> {
        &self.context
    }
}

/// From parameters to the result as JSON text.
type Run<T> = dyn Fn(Call, Value) -> T + Send + Sync;

enum Kind {
    Blocking(Arc<Run<CallResult<String>>>),
    Async(Box<Run<BoxFuture<'static, CallResult<String>>>>),
}

pub(super) struct Handler {
    pub(super) signature: &'static Signature,
    kind: Kind,
}

/// A handler that may wait for the disk, and so runs on a blocking thread.
pub(super) fn blocking<M: Method>(
    run: impl Fn(&Call, M) -> CallResult<M::Response> + Send + Sync + 'static,
) -> Handler {
    let run = move |call, params| encode(&run(&call, M::from_params(params)?)?);
    Handler { signature: M::SIGNATURE, kind: Kind::Blocking(Arc::new(run)) }
}

/// A handler that waits for other parts of the node, and so runs in the caller's task.
pub(super) fn task<M: Method, F>(run: impl Fn(Call, M) -> F + Send + Sync + 'static) -> Handler
where
    F: Future<Output = CallResult<M::Response>> + Send + 'static,
{
    let run = move |call, params| -> BoxFuture<'static, _> {
        let work = M::from_params(params).map(|request| run(call, request));
        Box::pin(async { encode(&work?.await?) })
    };
    Handler { signature: M::SIGNATURE, kind: Kind::Async(Box::new(run)) }
}

fn encode(response: &impl Serialize) -> CallResult<String> {
    serde_json::to_string(response).map_err(|error| RpcError::new(RpcError::INTERNAL, error))
}

impl Handler {
    pub(super) async fn run(&self, call: Call, params: Value) -> CallResult<String> {
        match &self.kind {
            Kind::Async(run) => run(call, params).await,
            Kind::Blocking(run) => {
                let (run, permit) = (run.clone(), call.caller.connection.read_permit().await);
                let work = tokio::task::spawn_blocking(move || {
                    let _permit = permit;
                    run(call, params)
                });
                work.await.map_err(|error| RpcError::new(RpcError::INTERNAL, error))?
            }
        }
    }
}
