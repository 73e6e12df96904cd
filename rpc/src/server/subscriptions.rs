//! A WebSocket's subscriptions, and the way from each to the client.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;

use super::connections::{Class, Connection};
use crate::api::{CallResult, RpcError};
use crate::limits::MAX_SUBSCRIPTIONS;

/// The task that sends one subscription's events.
pub(super) type Delivery = BoxFuture<'static, ()>;

/// The last id given out, and a sender for each subscription, which ends when that is dropped.
pub(super) type Active = Mutex<(u64, HashMap<String, oneshot::Sender<()>>)>;

/// A socket's subscriptions, as one request sees them.
pub(super) struct Subscriptions {
    pub(super) connection: Arc<Connection>,
    pub(super) out: mpsc::Sender<Message>,
    pub(super) active: Arc<Active>,
    /// Those that this request has added. They start once its response is queued, so the client knows their ids.
    pub(super) added: Mutex<Vec<Delivery>>,
}

impl Subscriptions {
    /// Adds a subscription whose events `deliver` sends, and returns its id.
    pub(super) fn add<F>(&self, deliver: impl FnOnce(Subscriber) -> F) -> CallResult<String>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (count, active) = &mut *self.active.lock();
        if active.len() == MAX_SUBSCRIPTIONS {
            return Err(RpcError::refused(format!("a socket has at most {MAX_SUBSCRIPTIONS} subscriptions")));
        }
        *count += 1;
        let (id, (keep, ended)) = (format!("{count:#x}"), oneshot::channel());
        active.insert(id.clone(), keep);
        let delivery = deliver(Subscriber { id: id.clone(), out: self.out.clone() });
        self.connection.promote(Class::Subscriber);
        self.added.lock().push(Box::pin(async {
            tokio::select! {
                biased;
                _ = ended => {}
                () = delivery => {}
            }
        }));
        Ok(id)
    }

    pub(super) fn remove(&self, id: &str) -> bool {
        self.active.lock().1.remove(id).is_some()
    }
}

/// Where one subscription's events go.
pub(super) struct Subscriber {
    pub(super) id: String,
    pub(super) out: mpsc::Sender<Message>,
}

impl Subscriber {
    /// Sends one event, given as JSON, once the socket's queue has room.
    pub(super) async fn notify(&self, result: &str) {
        let params = format!(r#"{{"subscription":"{}","result":{result}}}"#, self.id);
        let event = format!(r#"{{"jsonrpc":"2.0","method":"subscription","params":{params}}}"#);
        _ = self.out.send(Message::text(event)).await;
    }

    /// Closes the socket, because this subscription cannot go on.
    pub(super) async fn close(&self, reason: &'static str) {
        _ = self.out.send(close_frame(CloseCode::Policy, reason)).await;
    }
}

pub(super) fn close_frame(code: CloseCode, reason: &'static str) -> Message {
    Message::Close(Some(CloseFrame { code, reason: reason.into() }))
}
