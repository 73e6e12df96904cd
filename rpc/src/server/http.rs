//! The HTTP server around the calls, with `/healthz`, `/readyz`, `/metrics` and the dashboard.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use animesh_guard::Listener;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use bytes::Bytes;
use futures_util::StreamExt;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::auth::Authenticator;
use super::connections::{Class, Connection, ConnectionLimits, HeldBytes};
use super::dispatch::{self, Dispatcher};
use super::handler::Caller;
use super::socket::Sockets;
use super::{dashboard, methods, metrics};
use crate::api::Access;
use crate::context::Context;
use crate::limits::{
    ANSWER_TIMEOUT, BODY_TIMEOUT, HEAD_TIMEOUT, MAX_HEAD, MAX_OPEN_BODY, MAX_TOKEN_BODIES, MAX_TOKEN_BODY, SMALL,
};

/// The RPC's socket, bound but not yet answering.
pub struct Server {
    listener: TcpListener,
    bound: SocketAddr,
}

struct Shared {
    dispatcher: Arc<Dispatcher>,
    auth: Authenticator,
    /// Counts the bytes of large bodies with the token.
    bodies: Semaphore,
    sockets: Sockets,
}

impl Server {
    /// Listens at `address`.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let listener = Listener::bind(address)?;
        Ok(Self { bound: listener.local_addr()?, listener })
    }

    /// Where a program on this machine sends its calls.
    pub fn url(&self) -> String {
        let mut address = self.bound;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        format!("http://{address}/rpc")
    }

    /// Answers until the node stops.
    pub fn serve(self, node: &Arc<Context>, token: &str, host_names: Vec<String>) {
        let shared = Arc::new(Shared {
            dispatcher: Arc::new(Dispatcher { node: node.clone(), handlers: methods::handlers() }),
            auth: Authenticator::new(token, self.bound.ip(), host_names),
            bodies: Semaphore::new(MAX_TOKEN_BODIES),
            sockets: Sockets::default(),
        });
        let routes = Router::new()
            .route("/rpc", post(rpc))
            .route("/ws", get(socket))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(scrape))
            .merge(dashboard::routes())
            .layer(middleware::from_fn_with_state(shared.clone(), authenticate))
            .with_state(shared);
        node.endpoint.spawn(accept(self.listener, routes, node.clone()));
    }
}

async fn accept(listener: TcpListener, routes: Router, node: Arc<Context>) {
    let limits = ConnectionLimits::new();
    let mut listener = Listener::new(listener, "RPC", &limits.anonymous);
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD);
    loop {
        let (stream, remote) = listener.accept().await;
        let connection = limits.accept(remote.ip());
        let (routes, ours) = (TowerToHyperService::new(routes.clone()), connection.clone());
        let service = service_fn(move |mut request: hyper::Request<_>| {
            request.extensions_mut().insert(ours.clone());
            routes.call(request)
        });
        let served = http.serve_connection(TokioIo::new(stream), service).with_upgrades();
        node.endpoint.spawn(async move {
            tokio::select! {
                _ = connection.serve(served) => {}
                () = connection.stalled(ANSWER_TIMEOUT) => {}
            }
        });
    }
}

async fn socket(State(shared): State<Arc<Shared>>, Extension(caller): Extension<Caller>, request: Request) -> Response {
    match caller.access {
        Access::None => needs_token(dispatch::without_token()),
        _ => shared.sockets.upgrade(&shared.dispatcher, caller, request),
    }
}

const JSON: [(axum::http::HeaderName, &str); 1] = [(CONTENT_TYPE, "application/json")];

fn needs_token(body: Bytes) -> Response {
    (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")], JSON, body).into_response()
}

async fn authenticate(
    State(shared): State<Arc<Shared>>,
    Extension(connection): Extension<Arc<Connection>>,
    mut request: Request,
    next: Next,
) -> Response {
    match shared.auth.authenticate(request.headers()) {
        Ok(access) => {
            if access == Access::Token {
                connection.promote(Class::Authenticated);
            }
            // Any request shows that the client has read the answer to its last one.
            drop(connection.begin_call());
            let host = request.headers().get(axum::http::header::HOST).cloned();
            request.extensions_mut().insert(Caller { access, connection, host, subscriptions: None });
            next.run(request).await
        }
        Err(why) => (StatusCode::FORBIDDEN, format!("{why}\n")).into_response(),
    }
}

async fn ready(State(shared): State<Arc<Shared>>, Extension(caller): Extension<Caller>) -> (StatusCode, String) {
    let Err(why) = shared.dispatcher.node.chain.readiness() else { return (StatusCode::OK, "ready\n".into()) };
    // The details hold addresses, paths and the seeds' URLs, which may have a password in them.
    let summary = why.reason.split_once(": ").filter(|_| caller.access == Access::None);
    (StatusCode::SERVICE_UNAVAILABLE, format!("{}\n", summary.map_or(&*why.reason, |(summary, _)| summary)))
}

async fn scrape(State(shared): State<Arc<Shared>>, Extension(caller): Extension<Caller>) -> Response {
    if caller.access == Access::None {
        return needs_token(dispatch::without_token());
    }
    let (_call, permit) = (caller.connection.begin_call(), caller.connection.read_permit().await);
    let node = shared.dispatcher.node.clone();
    let render = move || {
        let _permit = permit;
        metrics::render(&node)
    };
    match shared.dispatcher.node.endpoint.0.tasks.blocking(render).await {
        Ok(text) => ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")).into_response(),
    }
}

async fn rpc(State(shared): State<Arc<Shared>>, Extension(caller): Extension<Caller>, body: Body) -> Response {
    let limit = match caller.access {
        Access::None => return needs_token(dispatch::without_token()),
        Access::Open => MAX_OPEN_BODY,
        Access::Token => MAX_TOKEN_BODY,
    };
    let claimed = body.size_hint().upper().map_or(limit, |size| usize::try_from(size).unwrap_or(usize::MAX));
    if claimed > limit {
        return too_large(limit).into_response();
    }
    // Without the token a claim reserves nothing, since it costs nothing to make: bytes are counted as they come.
    let is_large = caller.access == Access::Token && claimed > SMALL;
    let _permit = if is_large { Some(shared.bodies.acquire_many(claimed as u32).await) } else { None };
    let mut held = caller.connection.hold();
    let body = match tokio::time::timeout(BODY_TIMEOUT, read(body, limit, &mut held)).await {
        Ok(Ok(body)) => body,
        Ok(Err(refusal)) => return refusal.into_response(),
        Err(_) => return (StatusCode::REQUEST_TIMEOUT, "the body did not arrive\n").into_response(),
    };
    match shared.dispatcher.answer(&caller, body, held).await {
        dispatch::Response::Nothing => StatusCode::NO_CONTENT.into_response(),
        dispatch::Response::Json(body) => (JSON, body).into_response(),
        dispatch::Response::NeedsToken(body) => needs_token(body),
    }
}

async fn read(body: Body, limit: usize, held: &mut HeldBytes) -> Result<Bytes, (StatusCode, String)> {
    let (mut pieces, mut whole) = (body.into_data_stream(), Vec::new());
    while let Some(piece) = pieces.next().await {
        let piece = piece.map_err(|why| (StatusCode::BAD_REQUEST, format!("the body is broken: {why}\n")))?;
        if whole.len() + piece.len() > limit {
            return Err(too_large(limit));
        }
        held.add(piece.len());
        whole.extend_from_slice(&piece);
    }
    Ok(whole.into())
}

fn too_large(limit: usize) -> (StatusCode, String) {
    (StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {limit} bytes\n"))
}
