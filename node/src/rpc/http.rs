//! The HTTP server around the calls, with `/healthz`, `/readyz`, `/metrics` and the dashboard.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::body::HttpBody;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::call::{self, Caller};
use super::guard::{Access, Guard};
use super::socket::Sockets;
use super::{dashboard, metrics};
use crate::engine::Engine;
use crate::{Error, RpcListen};

/// A request body without the token: room for sixteen of the largest transactions in hex.
const MAX_OPEN_BODY: usize = 5 * 1024 * 1024;
/// A request body with it: room for the largest blob in hex.
const MAX_TOKEN_BODY: usize = 68 * 1024 * 1024;
/// HTTP connections at one time. Others wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// A body up to this size never waits behind large ones.
const SMALL_BODY: usize = 64 * 1024;
/// Bytes of larger bodies that are read and answered at once. Others wait their turn.
const MAX_IN_FLIGHT: usize = 256 * 1024 * 1024;
/// How long a connection may take over a request's head, or sit idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a body may take to arrive, so that a stalled client gives its turn up.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_PORT: u16 = 8545;

/// The RPC's socket, bound but not yet answering.
pub(crate) struct Server {
    listener: TcpListener,
    bound: SocketAddr,
}

struct Shared {
    engine: Arc<Engine>,
    guard: Guard,
    turns: Semaphore,
    sockets: Sockets,
}

impl Server {
    pub(crate) async fn bind(listen: RpcListen) -> Result<Option<Self>, Error> {
        let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        match listen {
            RpcListen::Off => Ok(None),
            RpcListen::At(address) => Self::at(address).await.map(Some),
            RpcListen::Default => match Self::at(loopback(DEFAULT_PORT)).await {
                Ok(server) => Ok(Some(server)),
                Err(_) => Self::at(loopback(0)).await.map(Some),
            },
        }
    }

    async fn at(address: SocketAddr) -> Result<Self, Error> {
        let bind = async {
            let listener = TcpListener::bind(address).await?;
            io::Result::Ok(Self { bound: listener.local_addr()?, listener })
        };
        bind.await.map_err(|source| Error::RpcListen { address, source })
    }

    /// Where a program on this machine sends its calls.
    pub(crate) fn url(&self) -> String {
        let mut address = self.bound;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        format!("http://{address}/rpc")
    }

    /// Answers until the engine stops.
    pub(crate) fn serve(self, engine: &Arc<Engine>, token: &str, host_names: Vec<String>) {
        let guard = Guard::new(token, self.bound.ip(), host_names);
        let shared = Arc::new(Shared {
            engine: engine.clone(),
            guard,
            turns: Semaphore::new(MAX_IN_FLIGHT),
            sockets: Sockets::new(),
        });
        let routes = Router::new()
            .route("/rpc", post(rpc))
            .route("/ws", get(socket))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(scrape))
            .merge(dashboard::routes())
            .layer(middleware::from_fn_with_state(shared.clone(), admit))
            .with_state(shared);
        engine.spawn(accept(self.listener, routes, engine.clone()));
    }
}

async fn accept(listener: TcpListener, routes: Router, engine: Arc<Engine>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely we are out of file descriptors, until some connection ends.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        _ = stream.set_nodelay(true);
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
        let connection = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        engine.spawn(async move {
            _ = connection.with_upgrades().await;
            drop(place);
        });
    }
}

async fn socket(State(shared): State<Arc<Shared>>, Extension(access): Extension<Access>, request: Request) -> Response {
    match access {
        Access::None => needs_token(call::without_token()),
        _ => shared.sockets.upgrade(&shared.engine, access, request),
    }
}

const JSON: [(axum::http::HeaderName, &str); 1] = [(CONTENT_TYPE, "application/json")];

fn needs_token(body: String) -> Response {
    (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")], JSON, body).into_response()
}

async fn admit(State(shared): State<Arc<Shared>>, mut request: Request, next: Next) -> Response {
    match shared.guard.admit(request.headers()) {
        Ok(access) => {
            request.extensions_mut().insert(access);
            next.run(request).await
        }
        Err(why) => (StatusCode::FORBIDDEN, format!("{why}\n")).into_response(),
    }
}

async fn ready(State(shared): State<Arc<Shared>>) -> (StatusCode, &'static str) {
    match shared.engine.sync_status().syncing {
        true => (StatusCode::SERVICE_UNAVAILABLE, "syncing\n"),
        false => (StatusCode::OK, "ready\n"),
    }
}

async fn scrape(State(shared): State<Arc<Shared>>, Extension(access): Extension<Access>) -> Response {
    if access == Access::None {
        return needs_token(call::without_token());
    }
    match shared.engine.blocking(|engine| Ok(metrics::render(engine))).await {
        Ok(text) => ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")).into_response(),
    }
}

async fn rpc(State(shared): State<Arc<Shared>>, Extension(access): Extension<Access>, request: Request) -> Response {
    let limit = match access {
        Access::None => return needs_token(call::without_token()),
        Access::Open => MAX_OPEN_BODY,
        Access::Token => MAX_TOKEN_BODY,
    };
    let size = request.body().size_hint().upper().map_or(limit, |size| size.min(limit as u64) as usize);
    let _turn = shared.turns.acquire_many(if size <= SMALL_BODY { 0 } else { size as u32 }).await;
    let body = match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), limit)).await {
        Ok(Ok(body)) => body,
        Ok(Err(_)) => {
            return (StatusCode::PAYLOAD_TOO_LARGE, format!("the body is over {limit} bytes\n")).into_response();
        }
        Err(_) => return (StatusCode::REQUEST_TIMEOUT, "the body did not arrive\n").into_response(),
    };
    match call::answer(&shared.engine, &Caller { access, socket: None }, &body).await {
        call::Response::Nothing => StatusCode::NO_CONTENT.into_response(),
        call::Response::Json(body) => (JSON, body).into_response(),
        call::Response::NeedsToken(body) => needs_token(body),
    }
}
