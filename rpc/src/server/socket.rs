//! `/ws`: the same calls over a WebSocket, and subscriptions.
//!
//! All that waits for a client is bounded. One that falls too far behind is closed with the reason, so that it never
//! misses an event without knowing.

use std::collections::HashMap;
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};
use std::task::{self, Poll, ready};

use axum::body::Body;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use axum::response::{IntoResponse, Response};
use futures_util::future::select;
use futures_util::{FutureExt, SinkExt, StreamExt};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error as SocketError, Message};

use super::call;
use super::feeds::Feeds;
use super::guard::Access;
use super::limits::{MAX_MESSAGE, MAX_SOCKET_CALLS, MAX_SUBSCRIPTIONS, SEND_TIMEOUT};
use super::method::{Caller, Fault};
use super::seats::{Hold, Rank, Seat};
use crate::context::Context;

/// Messages that wait for a client, beside what its feeds keep for everyone.
const MAX_WAITING: usize = 16;

type Delivery = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What the sockets of one server share.
#[derive(Default)]
pub(super) struct Sockets {
    feeds: Arc<Feeds>,
    thread: OnceLock<Handle>,
}

/// One client's subscriptions.
struct Session {
    feeds: Arc<Feeds>,
    /// The node's runtime, on which calls run.
    main: Handle,
    seat: Arc<Seat>,
    host: Option<axum::http::HeaderValue>,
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
        _ = self.out.send(closing(CloseCode::Policy, reason)).await;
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
        self.session.seat.promote(Rank::Subscriber);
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
    /// Answers a request for `/ws`.
    pub(super) fn upgrade(&self, node: &Arc<Context>, caller: Caller, request: Request) -> Response {
        let is_spoken = request.headers().get(SEC_WEBSOCKET_VERSION).is_none_or(|version| version == "13");
        let key = request.headers().get(SEC_WEBSOCKET_KEY).filter(|_| is_spoken);
        let Some(accept) = key.map(|key| derive_accept_key(key.as_bytes())) else {
            let headers = [(UPGRADE, "websocket"), (SEC_WEBSOCKET_VERSION, "13")];
            let advice = "this is a WebSocket, of version 13; plain calls go to POST /rpc\n";
            return (StatusCode::UPGRADE_REQUIRED, headers, advice).into_response();
        };
        let Caller { access, seat, host, .. } = caller;
        let (node, feeds) = (node.clone(), self.feeds.clone());
        let main = Handle::current();
        let thread = self.thread.get_or_init(|| own_thread(&node).unwrap_or_else(Handle::current));
        let stopped = node.endpoint.0.tasks.stopped();
        let serve = async move {
            let Ok(stream) = hyper::upgrade::on(request).await else { return };
            let sizes = WebSocketConfig::default().read_buffer_size(2048).write_buffer_size(16 * 1024);
            let limits = sizes.max_message_size(Some(MAX_MESSAGE)).max_frame_size(Some(MAX_MESSAGE));
            let stream = Metered { stream: TokioIo::new(stream), unparsed: 0, buffer: seat.hold() };
            let mut stream = WebSocketStream::from_raw_socket(stream, Role::Server, Some(limits)).await;
            let (out, waiting) = mpsc::channel(MAX_WAITING);
            let session =
                Arc::new(Session { feeds, main, seat: seat.clone(), host, out, subscriptions: Mutex::default() });
            if seat.serve(converse(node, access, session, waiting, &mut stream)).await.is_none() {
                _ = stream.send(closing(CloseCode::Again, "the node needed the room for other clients")).now_or_never();
            }
        };
        thread.spawn(async { _ = select(pin!(stopped), pin!(serve)).await });
        let headers = [(CONNECTION, "upgrade"), (UPGRADE, "websocket"), (SEC_WEBSOCKET_ACCEPT, &accept)];
        (StatusCode::SWITCHING_PROTOCOLS, headers, Body::empty()).into_response()
    }
}

/// Starts the thread that serves all sockets until the node stops.
///
/// A new head wakes every subscriber just as the block is due to be passed on. On the node's own runtime, the peers'
/// tasks would queue behind them all.
fn own_thread(node: &Context) -> Option<Handle> {
    let ((tell, handle), stopped) = (std::sync::mpsc::channel(), node.endpoint.0.tasks.stopped());
    let run = move || {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        _ = tell.send(runtime.handle().clone());
        runtime.block_on(stopped);
        io::Result::Ok(())
    };
    std::thread::Builder::new().name("animesh-sockets".into()).spawn(run).ok()?;
    handle.recv().ok()
}

fn closing(code: CloseCode, reason: &'static str) -> Message {
    Message::Close(Some(CloseFrame { code, reason: reason.into() }))
}

async fn converse(
    node: Arc<Context>,
    access: Access,
    session: Arc<Session>,
    mut waiting: mpsc::Receiver<Message>,
    stream: &mut WebSocketStream<Metered<impl AsyncRead + AsyncWrite + Unpin>>,
) {
    let (mut calls, mut deliveries) = (JoinSet::new(), JoinSet::new());
    // The library's buffer for writing stays as large as the largest message that went through it.
    let mut buffer = session.seat.hold();
    loop {
        let message = tokio::select! {
            heard = stream.next(), if calls.len() < MAX_SOCKET_CALLS => match heard {
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    let mut held = session.seat.hold();
                    held.add(message.len());
                    stream.get_mut().parsed(message.len());
                    calls.spawn_on(answer(node.clone(), access, session.clone(), message, held), &session.main);
                    continue;
                }
                // The library queues a pong for each ping without end, unless we wait until the client takes it.
                Some(Ok(control)) => match timeout(SEND_TIMEOUT, stream.flush()).await {
                    Ok(Ok(())) => {
                        stream.get_mut().parsed(control.len());
                        continue;
                    }
                    _ => return,
                },
                Some(Err(SocketError::Capacity(_))) => closing(CloseCode::Size, "the message is too long; use POST /rpc"),
                Some(Err(SocketError::Utf8(_))) => closing(CloseCode::Invalid, "a text message must be UTF-8"),
                Some(Err(SocketError::Protocol(_))) => closing(CloseCode::Protocol, "a frame breaks the protocol"),
                Some(Err(_)) | None => return,
            },
            Some(made) = calls.join_next() => {
                made.into_iter().flatten().for_each(|delivery| _ = deliveries.spawn(delivery));
                continue;
            }
            Some(_) = deliveries.join_next() => continue,
            Some(message) = waiting.recv() => message,
        };
        buffer.raise_to(message.len());
        let (is_last, is_alone) = (message.is_close(), waiting.is_empty());
        let send = async { if is_alone || is_last { stream.send(message).await } else { stream.feed(message).await } };
        if !matches!(timeout(SEND_TIMEOUT, send).await, Ok(Ok(()))) || is_last {
            return;
        }
    }
}

async fn answer(
    node: Arc<Context>,
    access: Access,
    session: Arc<Session>,
    message: Message,
    held: Hold,
) -> Vec<Delivery> {
    let socket = Arc::new(Socket { session, made: Mutex::default() });
    let caller = Caller {
        access,
        seat: socket.session.seat.clone(),
        host: socket.session.host.clone(),
        socket: Some(socket.clone()),
    };
    if let call::Response::Json(text) | call::Response::NeedsToken(text) =
        call::answer(&node, &caller, message.into_data(), held).await
    {
        _ = socket.session.out.send(Message::Text(text.try_into().expect("JSON is UTF-8"))).await;
    }
    std::mem::take(&mut socket.made.lock())
}

/// Counts the library's buffer for reading, which holds a message until it is whole and does not shrink afterwards.
struct Metered<S> {
    stream: S,
    unparsed: usize,
    buffer: Hold,
}

impl<S> Metered<S> {
    /// A message of this length has left the buffer, with at least one frame's head.
    fn parsed(&mut self, length: usize) {
        const LONGEST_HEAD: usize = 14;
        self.unparsed = self.unparsed.saturating_sub(length + LONGEST_HEAD);
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut task::Context, into: &mut ReadBuf) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), into.filled().len());
        ready!(Pin::new(&mut this.stream).poll_read(context, into))?;
        this.unparsed += into.filled().len() - before;
        this.buffer.raise_to(this.unparsed);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut task::Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut task::Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut task::Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[tokio::test]
async fn a_subscriber_that_falls_behind_is_told_so_and_not_given_a_gap() {
    use super::limits::BACKLOG;
    for behind in [BACKLOG, BACKLOG + 1] {
        let ((feed, news), (out, mut waiting)) = (tokio::sync::broadcast::channel(BACKLOG), mpsc::channel(MAX_WAITING));
        (0..behind).for_each(|n| _ = feed.send(Some(n.to_string().into())));
        tokio::spawn(super::feeds::pass_on(news, Subscriber { id: "0x1".into(), out }));
        match waiting.recv().await.unwrap() {
            Message::Close(Some(frame)) => assert!(behind > BACKLOG && frame.code == CloseCode::Policy),
            event => assert!(behind == BACKLOG && event.to_text().unwrap().ends_with(r#""result":0}}"#)),
        }
    }
}
