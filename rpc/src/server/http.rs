//! The HTTP server around the calls, with `/healthz`, `/readyz`, `/metrics` and the dashboard.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use animesh_guard::{Listener, local_address};
use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::auth::Authenticator;
use super::connections::{Class, Connection, ConnectionLimits, HeldBytes};
use super::dispatch::{self, Dispatcher};
use super::handler::Caller;
use super::response::{Response, respond, text};
use super::socket::Sockets;
use super::{dashboard, methods, metrics};
use crate::api::Access;
use crate::context::Context;
use crate::limits::{
    ANSWER_TIMEOUT, BODY_TIMEOUT, HEAD_TIMEOUT, MAX_HEAD, MAX_OPEN_BODY, MAX_TOKEN_BODIES, MAX_TOKEN_BODY, SMALL,
};

const JSON: &str = "application/json";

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
        format!("http://{}/rpc", local_address(self.bound))
    }

    /// Answers until the node stops.
    pub fn serve(self, node: &Arc<Context>, token: &str, host_names: Vec<String>) {
        let shared = Arc::new(Shared {
            dispatcher: Arc::new(Dispatcher { node: node.clone(), handlers: methods::handlers() }),
            auth: Authenticator::new(token, self.bound.ip(), host_names),
            bodies: Semaphore::new(MAX_TOKEN_BODIES),
            sockets: Sockets::default(),
        });
        node.endpoint.spawn(accept(self.listener, shared));
    }
}

async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let limits = ConnectionLimits::new();
    let mut listener = Listener::new(listener, "RPC", &limits.anonymous);
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD);
    loop {
        let (stream, remote) = listener.accept().await;
        let connection = limits.accept(remote.ip());
        let (state, ours) = (shared.clone(), connection.clone());
        // Boxed, so that an idle connection is small.
        let service = service_fn(move |it| route(state.clone(), ours.clone(), it).map(Ok::<_, Infallible>).boxed());
        let served = http.serve_connection(TokioIo::new(stream), service).with_upgrades();
        shared.dispatcher.node.endpoint.spawn(async move {
            tokio::select! {
                _ = connection.serve(served) => {}
                () = connection.stalled(ANSWER_TIMEOUT) => {}
            }
        });
    }
}

async fn route(shared: Arc<Shared>, connection: Arc<Connection>, request: Request<Incoming>) -> Response {
    let access = match shared.auth.authenticate(request.headers()) {
        Ok(access) => access,
        Err(why) => return text(StatusCode::FORBIDDEN, why),
    };
    if access == Access::Token {
        connection.promote(Class::Authenticated);
    }
    // Any request shows that the client has read the answer to its last one.
    drop(connection.begin_call());
    let caller = Caller { access, connection, host: request.headers().get(HOST).cloned(), subscriptions: None };
    let (node, path) = (&shared.dispatcher.node, request.uri().path());
    let not_found = || respond(StatusCode::NOT_FOUND, &[], Bytes::new());
    let allowed = match path {
        "/rpc" => "POST",
        "/ws" | "/metrics" | "/healthz" | "/readyz" => "GET,HEAD",
        _ if dashboard::file(path).is_some() => "GET,HEAD",
        _ => return not_found(),
    };
    if !allowed.split(',').any(|method| request.method() == method) {
        return respond(StatusCode::METHOD_NOT_ALLOWED, &[(ALLOW, allowed)], Bytes::new());
    }
    match path {
        "/rpc" | "/ws" | "/metrics" if access == Access::None => needs_token(dispatch::without_token()),
        "/rpc" => rpc(&shared, &caller, request.into_body()).await,
        "/ws" => shared.sockets.upgrade(&shared.dispatcher, caller, request),
        "/metrics" => scrape(node, &caller).await,
        "/healthz" => text(StatusCode::OK, "ok"),
        "/readyz" => ready(node, access),
        _ => dashboard::file(path).unwrap_or_else(not_found),
    }
}

fn needs_token(body: Bytes) -> Response {
    respond(StatusCode::UNAUTHORIZED, &[(WWW_AUTHENTICATE, "Bearer"), (CONTENT_TYPE, JSON)], body)
}

fn ready(node: &Context, access: Access) -> Response {
    let Err(why) = node.backend.readiness() else { return text(StatusCode::OK, "ready") };
    // The details hold addresses, paths and the seeds' URLs, which may have a password in them.
    let summary = why.reason.split_once(": ").filter(|_| access == Access::None);
    text(StatusCode::SERVICE_UNAVAILABLE, summary.map_or(&*why.reason, |(summary, _)| summary))
}

async fn scrape(node: &Arc<Context>, caller: &Caller) -> Response {
    let (_call, permit, owned) = (caller.connection.begin_call(), caller.connection.read_permit().await, node.clone());
    let render = move || {
        let _permit = permit;
        metrics::render(&owned)
    };
    match node.endpoint.0.tasks.blocking(render).await {
        Ok(page) => respond(StatusCode::OK, &[(CONTENT_TYPE, metrics::CONTENT_TYPE)], page.into()),
        Err(error) => text(StatusCode::SERVICE_UNAVAILABLE, error),
    }
}

async fn rpc(shared: &Shared, caller: &Caller, body: Incoming) -> Response {
    let limit = if caller.access == Access::Token { MAX_TOKEN_BODY } else { MAX_OPEN_BODY };
    let claimed = body.size_hint().upper().map_or(limit, |size| usize::try_from(size).unwrap_or(usize::MAX));
    if claimed > limit {
        return text(StatusCode::PAYLOAD_TOO_LARGE, too_large(limit));
    }
    // Without the token a claim reserves nothing, since it costs nothing to make: bytes are counted as they come.
    let is_large = caller.access == Access::Token && claimed > SMALL;
    let _permit = if is_large { Some(shared.bodies.acquire_many(claimed as u32).await) } else { None };
    let mut held = caller.connection.hold();
    let body = match tokio::time::timeout(BODY_TIMEOUT, read(body, limit, &mut held)).await {
        Ok(Ok(body)) => body,
        Ok(Err((status, why))) => return text(status, why),
        Err(_) => return text(StatusCode::REQUEST_TIMEOUT, "the body did not arrive"),
    };
    match shared.dispatcher.answer(caller, body, held).await {
        dispatch::Response::Nothing => respond(StatusCode::NO_CONTENT, &[], Bytes::new()),
        dispatch::Response::Json(body) => respond(StatusCode::OK, &[(CONTENT_TYPE, JSON)], body),
        dispatch::Response::NeedsToken(body) => needs_token(body),
    }
}

async fn read(mut body: Incoming, limit: usize, held: &mut HeldBytes) -> Result<Bytes, (StatusCode, String)> {
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|why| (StatusCode::BAD_REQUEST, format!("the body is broken: {why}")))?;
        let piece = frame.into_data().unwrap_or_default();
        if whole.len() + piece.len() > limit {
            return Err((StatusCode::PAYLOAD_TOO_LARGE, too_large(limit)));
        }
        held.add(piece.len());
        whole.extend_from_slice(&piece);
    }
    Ok(whole.into())
}

fn too_large(limit: usize) -> String {
    format!("the body is over {limit} bytes")
}
