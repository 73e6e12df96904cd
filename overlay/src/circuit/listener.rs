//! Which protocol names have a listener.

use std::collections::HashMap;
use std::sync::Arc;
use std::{fmt, io};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::stream::Stream;
use crate::driver::Driver;
use crate::limits::{MAX_INCOMING_CIRCUITS, MAX_LISTENERS};
use crate::protocol::{check_name, is_users};
use crate::publisher::Publisher;

/// The incoming streams of one protocol. Dropping it frees the name; streams that it has accepted go on.
pub struct Listener {
    name: String,
    streams: mpsc::Receiver<Stream>,
    listeners: Arc<Listeners>,
}

impl Listener {
    /// The next stream, or `None` once the node has stopped. It is cancel safe.
    pub async fn accept(&mut self) -> Option<Stream> {
        self.streams.recv().await
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Listener").field(&self.name).finish()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(by_name) = &mut *self.listeners.by_name.lock() {
            by_name.remove(&self.name);
        }
        if is_users(&self.name) {
            self.listeners.driver.edit_pages(Publisher::remove_listener);
        }
    }
}

pub(crate) struct Listeners {
    driver: Arc<Driver>,
    /// `None` once the node has stopped.
    by_name: Mutex<Option<HashMap<String, mpsc::Sender<Stream>>>>,
}

pub(super) fn stopped() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "this node has stopped")
}

impl Listeners {
    pub(super) fn new(driver: Arc<Driver>) -> Arc<Self> {
        Arc::new(Self { driver, by_name: Mutex::new(Some(HashMap::new())) })
    }

    pub(crate) fn add(self: &Arc<Self>, name: &str) -> io::Result<Listener> {
        check_name(name)?;
        let mut by_name = self.by_name.lock();
        let by_name = by_name.as_mut().ok_or_else(stopped)?;
        if by_name.contains_key(name) {
            return Err(io::Error::new(
                io::ErrorKind::AddrInUse,
                format!("the protocol {name} already has a listener"),
            ));
        }
        if by_name.len() >= MAX_LISTENERS {
            let why = format!("a node listens on at most {MAX_LISTENERS} protocols");
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, why));
        }
        let (sender, streams) = mpsc::channel(MAX_INCOMING_CIRCUITS);
        by_name.insert(name.into(), sender);
        if is_users(name) {
            self.driver.edit_pages(Publisher::add_listener);
        }
        Ok(Listener { name: name.into(), streams, listeners: self.clone() })
    }

    pub(super) fn get(&self, name: &str) -> Option<mpsc::Sender<Stream>> {
        self.by_name.lock().as_ref()?.get(name).cloned()
    }

    pub(crate) fn close(&self) {
        *self.by_name.lock() = None;
    }

    pub(super) fn is_closed(&self) -> bool {
        self.by_name.lock().is_none()
    }
}
