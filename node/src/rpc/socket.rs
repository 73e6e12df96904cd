//! `/ws`: the same calls over a WebSocket, and subscriptions.
//!
//! All that waits for a client is bounded. One that falls too far behind is closed with the reason, so that it never
//! misses an event without knowing.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, UPGRADE};
use axum::response::{IntoResponse, Response};
use futures_util::{SinkExt, StreamExt};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error as SocketError, Message};

use super::call::{self, Caller, Fault};
use super::feeds::Feeds;
use super::guard::Access;
use crate::engine::Engine;

/// Sockets that are open at one time.
const MAX_SOCKETS: usize = 2048;
/// Bytes in a message from a client. Blobs go by HTTP.
const MAX_MESSAGE: usize = 5 * 1024 * 1024;
/// Calls of one socket that run side by side. Past that, it is not read.
const MAX_CALLS: usize = 16;
/// Subscriptions of one socket.
const MAX_SUBSCRIPTIONS: usize = 64;
/// Messages that wait for a client, beside what its feeds keep for everyone.
const MAX_WAITING: usize = 16;
/// How long a client may leave a message unread.
const SEND_TIMEOUT: Duration = Duration::from_secs(30);

type Delivery = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What the sockets of one server share.
pub(super) struct Sockets {
    feeds: Arc<Feeds>,
    places: Arc<Semaphore>,
}

/// One client's subscriptions.
struct Session {
    feeds: Arc<Feeds>,
    out: mpsc::Sender<Message>,
    /// Dropping a sender ends its subscription.
    subscriptions: Mutex<(u64, HashMap<String, oneshot::Sender<()>>)>,
}

/// The socket that a request came by.
pub(super) struct Socket {
    session: Arc<Session>,
    /// The subscriptions that it made. They start once its answer is on the way, so the client knows their ids.
    made: Mutex<Vec<Delivery>>,
}

/// Where one subscription's events go.
pub(super) struct Subscriber {
    id: String,
    out: mpsc::Sender<Message>,
}

impl Subscriber {
    /// Sends one event, given as JSON, once there is room.
    pub(super) async fn notify(&self, result: &str) {
        let params = format!(r#"{{"subscription":"{}","result":{result}}}"#, self.id);
        _ = self
            .out
            .send(Message::text(format!(r#"{{"jsonrpc":"2.0","method":"subscription","params":{params}}}"#)))
            .await;
    }

    /// Closes the socket, because this subscription cannot go on.
    pub(super) async fn give_up(&self, reason: &'static str) {
        _ = self.out.send(Message::Close(Some(CloseFrame { code: CloseCode::Policy, reason: reason.into() }))).await;
    }
}

impl Socket {
    pub(super) fn feeds(&self) -> &Arc<Feeds> {
        &self.session.feeds
    }

    /// Adds a subscription whose events `deliver` sends, and returns its id.
    pub(super) fn subscribe<F>(&self, deliver: impl FnOnce(Subscriber) -> F) -> Result<String, Fault>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (count, active) = &mut *self.session.subscriptions.lock();
        if active.len() == MAX_SUBSCRIPTIONS {
            return Err(Fault::refused(format!("a socket has at most {MAX_SUBSCRIPTIONS} subscriptions")));
        }
        *count += 1;
        let (id, (keep, ended)) = (format!("{count:#x}"), oneshot::channel());
        active.insert(id.clone(), keep);
        let delivery = deliver(Subscriber { id: id.clone(), out: self.session.out.clone() });
        self.made.lock().push(Box::pin(async {
            tokio::select! {
                biased;
                _ = ended => {}
                () = delivery => {}
            }
        }));
        Ok(id)
    }

    pub(super) fn unsubscribe(&self, id: &str) -> bool {
        self.session.subscriptions.lock().1.remove(id).is_some()
    }
}

impl Sockets {
    pub(super) fn new() -> Self {
        Self { feeds: Arc::default(), places: Arc::new(Semaphore::new(MAX_SOCKETS)) }
    }

    /// Answers a request for `/ws`.
    pub(super) fn upgrade(&self, engine: &Arc<Engine>, access: Access, request: Request) -> Response {
        let Some(accept) = request.headers().get(SEC_WEBSOCKET_KEY).map(|key| derive_accept_key(key.as_bytes())) else {
            return (StatusCode::UPGRADE_REQUIRED, "this is a WebSocket; plain calls go to POST /rpc\n")
                .into_response();
        };
        let Ok(place) = self.places.clone().try_acquire_owned() else {
            return (StatusCode::SERVICE_UNAVAILABLE, format!("{MAX_SOCKETS} WebSockets are open\n")).into_response();
        };
        let (node, feeds) = (engine.clone(), self.feeds.clone());
        engine.spawn(async move {
            let Ok(stream) = hyper::upgrade::on(request).await else { return };
            let sizes = WebSocketConfig::default().read_buffer_size(2048).write_buffer_size(16 * 1024);
            let limits = sizes.max_message_size(Some(MAX_MESSAGE)).max_frame_size(Some(MAX_MESSAGE));
            converse(
                node,
                access,
                feeds,
                WebSocketStream::from_raw_socket(TokioIo::new(stream), Role::Server, Some(limits)).await,
            )
            .await;
            drop(place);
        });
        let headers = [(CONNECTION, "upgrade"), (UPGRADE, "websocket"), (SEC_WEBSOCKET_ACCEPT, &accept)];
        (StatusCode::SWITCHING_PROTOCOLS, headers, Body::empty()).into_response()
    }
}

async fn converse(
    engine: Arc<Engine>,
    access: Access,
    feeds: Arc<Feeds>,
    mut stream: WebSocketStream<impl AsyncRead + AsyncWrite + Unpin>,
) {
    let (out, mut waiting) = mpsc::channel(MAX_WAITING);
    let session = Arc::new(Session { feeds, out, subscriptions: Mutex::default() });
    let (mut calls, mut deliveries) = (JoinSet::new(), JoinSet::new());
    loop {
        let message = tokio::select! {
            heard = stream.next(), if calls.len() < MAX_CALLS => match heard {
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    calls.spawn(answer(engine.clone(), access, session.clone(), message));
                    continue;
                }
                Some(Ok(_)) => continue,
                Some(Err(SocketError::Capacity(_))) => {
                    Message::Close(Some(CloseFrame { code: CloseCode::Size, reason: "a message holds up to 5 MiB".into() }))
                }
                Some(Err(_)) | None => return,
            },
            Some(made) = calls.join_next() => {
                made.into_iter().flatten().for_each(|delivery| _ = deliveries.spawn(delivery));
                continue;
            }
            Some(_) = deliveries.join_next() => continue,
            Some(message) = waiting.recv() => message,
        };
        let (is_last, is_alone) = (message.is_close(), waiting.is_empty());
        let send = async { if is_alone || is_last { stream.send(message).await } else { stream.feed(message).await } };
        if !matches!(timeout(SEND_TIMEOUT, send).await, Ok(Ok(()))) || is_last {
            return;
        }
    }
}

async fn answer(engine: Arc<Engine>, access: Access, session: Arc<Session>, message: Message) -> Vec<Delivery> {
    let socket = Arc::new(Socket { session, made: Mutex::default() });
    let caller = Caller { access, socket: Some(socket.clone()) };
    if let call::Response::Json(text) | call::Response::NeedsToken(text) =
        call::answer(&engine, &caller, &message.into_data()).await
    {
        _ = socket.session.out.send(Message::text(text)).await;
    }
    std::mem::take(&mut socket.made.lock())
}
