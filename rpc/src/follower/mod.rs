//! A client's subscription to a topic, which outlasts restarts of its node.
//!
//! A thread reads the socket into a bounded queue. So a reader that stops is told of a gap, and never stalls the socket
//! until the node closes it.

mod replay;

use std::collections::VecDeque;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::Deserialize;
use serde_json::json;
use tokio_tungstenite::tungstenite::{Message, WebSocket};

use self::replay::ReplayFilter;
use crate::api::{RpcError, TopicEvent, TopicGap, TopicMessage};
use crate::client::{Client, ClientError};

/// Between two looks for the node while it is away.
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// What an item of the queue is counted as, beside its topic's name and its payload.
const OVERHEAD: usize = 192;

/// What a [`Follower`] gives.
pub enum Followed {
    /// The next message. Each comes once.
    Message(TopicMessage),
    /// Messages that were missed.
    Gap(TopicGap),
    /// The connection to the node has ended, and is made again as soon as that can be.
    Disconnected,
    /// The node is back, and has refused the subscription. Nothing follows.
    Refused(RpcError),
}

impl Followed {
    fn weight(&self) -> usize {
        OVERHEAD + if let Self::Message(it) = self { it.topic.len() + it.payload.as_str().len() } else { 0 }
    }
}

/// A subscription to one topic. Dropping it ends its thread.
pub struct Follower(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    capacity: usize,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Followed>,
    bytes: usize,
    /// What was dropped for room since the last read: messages, and whether a disconnection.
    dropped: (u64, bool),
    /// The thread's socket, to interrupt its read.
    socket: Option<TcpStream>,
    is_closed: bool,
}

#[derive(Deserialize)]
struct Notification {
    params: Params,
}

#[derive(Deserialize)]
struct Params {
    result: TopicEvent,
}

impl Follower {
    /// Subscribes at `node`, and after each restart at the one that `find_node` gives. It holds `capacity` bytes of
    /// unread messages, and past that drops the oldest.
    pub fn start(
        node: &Client,
        name: &str,
        unsigned: bool,
        capacity: usize,
        find_node: impl Fn() -> Option<Client> + Send + 'static,
    ) -> Result<Self, ClientError> {
        let params = json!({"topic": "topic", "name": name, "unsigned": unsigned, "withRun": true});
        let mut socket = node.subscribe(params.clone())?;
        let shared = Arc::new(Shared { state: Mutex::default(), changed: Condvar::new(), capacity });
        let this = Self(shared.clone());
        std::thread::spawn(move || {
            let mut filter = ReplayFilter::default();
            loop {
                shared.read(socket, &mut filter);
                shared.push(Followed::Disconnected);
                filter.on_disconnected();
                socket = loop {
                    std::thread::sleep(RECONNECT_PAUSE);
                    if shared.state.lock().is_closed {
                        return;
                    }
                    match find_node().map(|node| node.subscribe(params.clone())) {
                        Some(Ok(socket)) => break socket,
                        Some(Err(ClientError::Refused(why))) if !why.may_pass() => {
                            return shared.push(Followed::Refused(why));
                        }
                        _ => {}
                    }
                };
            }
        });
        Ok(this)
    }

    /// Waits until [`Self::try_next`] has something, or for `timeout`.
    pub fn wait(&self, timeout: Duration) {
        self.0.changed.wait_while_for(&mut self.0.state.lock(), |state| state.queue.is_empty(), timeout);
    }

    /// The next item, if one is waiting.
    pub fn try_next(&self) -> Option<Followed> {
        let mut state = self.0.state.lock();
        if std::mem::take(&mut state.dropped.1) {
            return Some(Followed::Disconnected);
        }
        match std::mem::take(&mut state.dropped.0) {
            0 => state.pop(),
            missed => Some(Followed::Gap(TopicGap { from: None, missed })),
        }
    }

    /// Whether nothing is waiting.
    pub fn is_empty(&self) -> bool {
        self.0.state.lock().queue.is_empty()
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_closed = true;
        if let Some(socket) = state.socket.take() {
            _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl State {
    fn pop(&mut self) -> Option<Followed> {
        self.queue.pop_front().inspect(|item| self.bytes -= item.weight())
    }
}

impl Shared {
    /// Reads until the socket ends, or holds what is no event.
    fn read(&self, mut socket: WebSocket<TcpStream>, filter: &mut ReplayFilter) {
        let mut state = self.state.lock();
        if state.is_closed {
            return;
        }
        state.socket = socket.get_ref().try_clone().ok();
        drop(state);
        while let Ok(Message::Text(text)) = socket.read()
            && let Ok(Notification { params }) = serde_json::from_str(&text)
        {
            match params.result {
                TopicEvent::Gap { gap, .. } => {
                    filter.on_gap(gap);
                    self.push(Followed::Gap(gap));
                }
                TopicEvent::Message(message) => {
                    let Some(missed) = filter.admit(&message, Instant::now()) else { continue };
                    if missed > 0 {
                        self.push(Followed::Gap(TopicGap { from: message.from, missed }));
                    }
                    self.push(Followed::Message(TopicMessage { run: None, ..message }));
                }
            }
        }
        self.state.lock().socket = None;
    }

    fn push(&self, item: Followed) {
        let mut state = self.state.lock();
        while state.bytes + item.weight() > self.capacity
            && let Some(oldest) = state.pop()
        {
            match oldest {
                Followed::Message(_) => state.dropped.0 = state.dropped.0.saturating_add(1),
                Followed::Gap(gap) => state.dropped.0 = state.dropped.0.saturating_add(gap.missed),
                Followed::Disconnected | Followed::Refused(_) => state.dropped.1 = true,
            }
        }
        state.bytes += item.weight();
        state.queue.push_back(item);
        self.changed.notify_all();
    }
}
