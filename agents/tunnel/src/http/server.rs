//! The half of a proxy that faces the client: HTTP/1.1, or HTTP/2 with prior knowledge, and WebSocket upgrades.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;

use animesh_guard::BoxFuture;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{CONNECTION, CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue, TE, TRANSFER_ENCODING, UPGRADE};
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper::{Method, StatusCode, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::client::{Http2Limits, Tasks};
use super::message::{Io, Request, Response, failure};
use crate::limits::{HEAD_TIMEOUT, IDLE_TIMEOUT, MAX_HEAD, MAX_HEADERS};

/// Headers that concern one hop, beside those that `Connection` names.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Whom a server faces.
#[derive(Clone, Copy)]
pub enum Facing {
    /// A client on a socket. Its half-close is taken for its leaving, since the two look the same.
    Client,
    /// A forward on a substream. It closes an idle connection itself, since a request could cross our close.
    Forward(Http2Limits),
}

struct Shared {
    handler: Box<dyn Fn(Request) -> BoxFuture<'static, io::Result<Response>> + Send + Sync>,
    requested: Notify,
    /// The client's and the server's connection, once they have agreed on a WebSocket.
    upgrade: Mutex<Option<[OnUpgrade; 2]>>,
}

/// Answers a client by `handler` until it leaves or has been idle too long. An error of the
/// handler becomes a 403, 502 or 504. Dropping the future ends all that the connection has started.
pub fn serve(
    io: Box<dyn Io>,
    facing: Facing,
    handler: impl Fn(Request) -> BoxFuture<'static, io::Result<Response>> + Send + Sync + 'static,
) -> BoxFuture<'static, ()> {
    let shared = Shared { handler: Box::new(handler), requested: Notify::new(), upgrade: Mutex::default() };
    Box::pin(run(io, facing, shared.into()))
}

async fn run(io: Box<dyn Io>, facing: Facing, shared: Arc<Shared>) {
    let (head_timeout, half_close, Http2Limits { streams, window }) = match facing {
        Facing::Client => (HEAD_TIMEOUT, false, Http2Limits::TRUSTED),
        Facing::Forward(limits) => (IDLE_TIMEOUT, true, limits),
    };
    let (tasks, _guard) = Tasks::new();
    let mut builder = auto::Builder::new(tasks);
    builder.http1().timer(TokioTimer::new()).header_read_timeout(head_timeout).max_buf_size(MAX_HEAD);
    builder.http1().max_headers(MAX_HEADERS).preserve_header_case(true).half_close(half_close);
    builder.http2().max_header_list_size(MAX_HEAD as u32).max_concurrent_streams(streams);
    builder.http2().initial_stream_window_size(window).initial_connection_window_size(4 * window);
    builder.http2().max_send_buf_size(Http2Limits::SEND_BUFFER);
    let service = service_fn(|request| -> BoxFuture<'static, Result<_, Infallible>> {
        let shared = shared.clone();
        Box::pin(async move { Ok(answer(&shared, request).await.unwrap_or_else(|why| failure(&why))) })
    });
    let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(io), service));
    // hyper's own timer covers neither the wait for the first bytes nor HTTP/2.
    let idle = async {
        let mut wait = head_timeout;
        while timeout(wait, shared.requested.notified()).await.is_ok() {
            wait = IDLE_TIMEOUT;
        }
    };
    tokio::select! {
        _ = &mut connection => {}
        () = idle => {
            connection.as_mut().graceful_shutdown();
            _ = connection.await;
        }
    }
    let Some([client, server]) = shared.upgrade.lock().take() else { return };
    if let Ok((client, server)) = tokio::try_join!(client, server) {
        _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(server)).await;
    }
}

async fn answer(shared: &Shared, request: hyper::Request<Incoming>) -> io::Result<Response> {
    shared.requested.notify_one();
    let (version, mut request) = (request.version(), request.map(BodyExt::boxed_unsync));
    if request.method() == Method::CONNECT {
        return Err(io::Error::new(
            ErrorKind::PermissionDenied,
            "CONNECT is refused: only the exposed server is reached",
        ));
    }
    // hyper's buffer may take somewhat more than it was told.
    if request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>() > MAX_HEAD {
        let mut response = failure(&io::Error::other(format!("the request's headers have over {MAX_HEAD} bytes")));
        *response.status_mut() = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
        return Ok(response);
    }
    // After any other upgrade, such as `h2c`, further requests would reach the server unchecked.
    let is_websocket = version == Version::HTTP_11 && lists(request.headers(), UPGRADE, "websocket");
    let client = is_websocket.then(|| hyper::upgrade::on(&mut request));
    let takes_trailers = lists(request.headers(), TE, "trailers");
    remove_hop_by_hop(request.headers_mut(), is_websocket);
    if takes_trailers {
        request.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
    }

    let mut response = (shared.handler)(request).await?;
    let is_switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    if is_switching {
        let client = client.filter(|_| lists(response.headers(), UPGRADE, "websocket"));
        let client =
            client.ok_or_else(|| io::Error::other("the server switched to a protocol that was not asked for"))?;
        *shared.upgrade.lock() = Some([client, hyper::upgrade::on(&mut response)]);
    }
    remove_hop_by_hop(response.headers_mut(), is_switching);
    *response.version_mut() = version;
    Ok(response)
}

fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    headers.get_all(name).into_iter().flat_map(|value| value.to_str().unwrap_or_default().split(',')).map(str::trim)
}

fn lists(headers: &HeaderMap, name: HeaderName, item: &str) -> bool {
    items(headers, name).any(|listed| listed.eq_ignore_ascii_case(item))
}

fn remove_hop_by_hop(headers: &mut HeaderMap, is_websocket: bool) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let named = Vec::from_iter(items(headers, CONNECTION).map(str::to_owned));
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
    if is_websocket {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
    }
}
