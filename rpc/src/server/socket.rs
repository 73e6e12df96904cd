//! `/ws`: the same calls over a WebSocket, and subscriptions.
//!
//! All that waits for a client is bounded. One that falls too far behind is closed with the reason, so that it never
//! misses an event without knowing.

use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};
use std::task::{self, Poll, ready};

use bytes::Bytes;
use futures_util::future::select;
use futures_util::{FutureExt, SinkExt, StreamExt};
use hyper::body::Incoming;
use hyper::header::{CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, Join, ReadBuf};
use tokio::runtime::{Builder, Handle};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error as SocketError, Message};

use super::connections::HeldBytes;
use super::dispatch::{self, Dispatcher};
use super::handler::Caller;
use super::response::{Response, respond};
use super::subscriptions::{Active, Delivery, Subscriptions, close_frame};
use crate::context::Context;
use crate::limits::{MAX_MESSAGE, MAX_SOCKET_CALLS, SEND_TIMEOUT};

/// Messages that wait for a client, beside what its feeds keep for everyone.
const MAX_WAITING: usize = 16;

/// The thread of one server's sockets, once there is one.
#[derive(Default)]
pub(super) struct Sockets(OnceLock<Handle>);

/// One client's socket.
struct Session {
    dispatcher: Arc<Dispatcher>,
    /// The node's runtime, on which calls run.
    main: Handle,
    caller: Caller,
    out: mpsc::Sender<Message>,
    subscriptions: Arc<Active>,
}

impl Sockets {
    /// Answers a request for `/ws`.
    pub(super) fn upgrade(&self, dispatcher: &Arc<Dispatcher>, caller: Caller, request: Request<Incoming>) -> Response {
        let is_supported = request.headers().get(SEC_WEBSOCKET_VERSION).is_none_or(|version| version == "13");
        let key = request.headers().get(SEC_WEBSOCKET_KEY).filter(|_| is_supported);
        let Some(accept) = key.map(|key| derive_accept_key(key.as_bytes())) else {
            let headers = [(UPGRADE, "websocket"), (SEC_WEBSOCKET_VERSION, "13")];
            let advice = "this is a WebSocket, of version 13; plain calls go to POST /rpc\n";
            return respond(StatusCode::UPGRADE_REQUIRED, &headers, advice.into());
        };
        let (dispatcher, main) = (dispatcher.clone(), Handle::current());
        let thread = self.0.get_or_init(|| own_thread(&dispatcher.node).unwrap_or_else(Handle::current));
        let (stopped, connection) = (dispatcher.node.endpoint.0.tasks.stopped(), caller.connection.clone());
        let serve = async move {
            let Ok(stream) = hyper::upgrade::on(request).await else { return };
            let sizes = WebSocketConfig::default().read_buffer_size(2048).write_buffer_size(16 * 1024);
            let limits = sizes.max_message_size(Some(MAX_MESSAGE)).max_frame_size(Some(MAX_MESSAGE));
            let (reader, writer) = tokio::io::split(TokioIo::new(stream));
            let stream = tokio::io::join(Metered { reader, unparsed: 0, buffer: connection.hold() }, writer);
            let mut stream = WebSocketStream::from_raw_socket(stream, Role::Server, Some(limits)).await;
            let (out, waiting) = mpsc::channel(MAX_WAITING);
            let session = Arc::new(Session { dispatcher, main, caller, out, subscriptions: Arc::default() });
            if connection.serve(run(session, waiting, &mut stream)).await.is_none() {
                _ = stream
                    .send(close_frame(CloseCode::Again, "the node needed the room for other clients"))
                    .now_or_never();
            }
        };
        thread.spawn(async { _ = select(pin!(stopped), pin!(serve)).await });
        let headers = [(CONNECTION, "upgrade"), (UPGRADE, "websocket"), (SEC_WEBSOCKET_ACCEPT, &accept)];
        respond(StatusCode::SWITCHING_PROTOCOLS, &headers, Bytes::new())
    }
}

/// Starts the thread that serves all sockets until the node stops.
///
/// A new head wakes every subscriber just as the block is due to be passed on. On the node's own runtime, the peers'
/// tasks would queue behind them all.
fn own_thread(node: &Context) -> Option<Handle> {
    let ((sender, handle), stopped) = (std::sync::mpsc::channel(), node.endpoint.0.tasks.stopped());
    let run = move || {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        _ = sender.send(runtime.handle().clone());
        runtime.block_on(stopped);
        io::Result::Ok(())
    };
    std::thread::Builder::new().name("animesh-sockets".into()).spawn(run).ok()?;
    handle.recv().ok()
}

async fn run(
    session: Arc<Session>,
    mut waiting: mpsc::Receiver<Message>,
    stream: &mut WebSocketStream<Join<Metered<impl AsyncRead + Unpin>, impl AsyncWrite + Unpin>>,
) {
    let (mut calls, mut deliveries) = (JoinSet::new(), JoinSet::new());
    // The library's buffer for writing stays as large as the largest message that went through it.
    let mut buffer = session.caller.connection.hold();
    loop {
        let message = tokio::select! {
            received = stream.next(), if calls.len() < MAX_SOCKET_CALLS => match received {
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    let mut held = session.caller.connection.hold();
                    held.add(message.len());
                    stream.get_mut().reader_mut().parsed(message.len());
                    calls.spawn_on(answer(session.clone(), message, held), &session.main);
                    continue;
                }
                // The library queues a pong for each ping without end, unless we wait until the client takes it.
                Some(Ok(control)) => match timeout(SEND_TIMEOUT, stream.flush()).await {
                    Ok(Ok(())) => {
                        stream.get_mut().reader_mut().parsed(control.len());
                        continue;
                    }
                    _ => return,
                },
                Some(Err(SocketError::Capacity(_))) => close_frame(CloseCode::Size, "the message is too long; use POST /rpc"),
                Some(Err(SocketError::Utf8(_))) => close_frame(CloseCode::Invalid, "a text message must be UTF-8"),
                Some(Err(SocketError::Protocol(_))) => close_frame(CloseCode::Protocol, "a frame breaks the protocol"),
                Some(Err(_)) | None => return,
            },
            Some(added) = calls.join_next() => {
                deliveries.extend(added.into_iter().flatten());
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

async fn answer(session: Arc<Session>, message: Message, held: HeldBytes) -> Vec<Delivery> {
    let Session { dispatcher, caller, out, subscriptions, .. } = &*session;
    let (connection, active) = (caller.connection.clone(), subscriptions.clone());
    let subscriptions = Arc::new(Subscriptions { connection, out: out.clone(), active, added: Mutex::default() });
    let caller = Caller { subscriptions: Some(subscriptions.clone()), ..caller.clone() };
    if let dispatch::Response::Json(text) | dispatch::Response::NeedsToken(text) =
        dispatcher.answer(&caller, message.into_data(), held).await
    {
        _ = out.send(Message::Text(text.try_into().expect("JSON is UTF-8"))).await;
    }
    std::mem::take(&mut subscriptions.added.lock())
}

/// Counts the library's buffer for reading, which holds a message until it is whole and does not shrink afterwards.
struct Metered<S> {
    reader: S,
    unparsed: usize,
    buffer: HeldBytes,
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
        ready!(Pin::new(&mut this.reader).poll_read(context, into))?;
        this.unparsed += into.filled().len() - before;
        this.buffer.raise_to(this.unparsed);
        Poll::Ready(Ok(()))
    }
}

#[tokio::test]
async fn a_subscriber_that_falls_behind_is_closed_and_not_given_a_gap() {
    use super::subscriptions::Subscriber;
    use crate::limits::BACKLOG;
    for behind in [BACKLOG, BACKLOG + 1] {
        let ((feed, events), (out, mut waiting)) =
            (tokio::sync::broadcast::channel(BACKLOG), mpsc::channel(MAX_WAITING));
        (0..behind).for_each(|n| _ = feed.send(Some(n.to_string().into())));
        tokio::spawn(super::feeds::forward(events, Subscriber { id: "0x1".into(), out }));
        match waiting.recv().await.unwrap() {
            Message::Close(Some(frame)) => assert!(behind > BACKLOG && frame.code == CloseCode::Policy),
            event => assert!(behind == BACKLOG && event.to_text().unwrap().ends_with(r#""result":0}}"#)),
        }
    }
}
