//! The transit relay, which joins two connections that name the same token. TCP and WebSocket share its port.

mod connection;
#[cfg(target_os = "linux")]
mod splice;

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use animesh_guard::{BoxFuture, Listener, PendingLimiter, Permit};
use parking_lot::Mutex;
use serde::Serialize;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use self::connection::{Connection, Meter, is_whole};
use crate::Options;
use crate::admission::{self, AddressPermit, Admission};
use crate::http::{self, Request};
use crate::limits::{
    HANDSHAKE_TIMEOUT, MAX_PAIRS, MAX_PENDING, MAX_RELAY_BUFFERS, MAX_WAITING, MAX_WAITING_PER_TOKEN, PING_INTERVAL,
};

const ABOUT: &str = "This is a magic-wormhole transit relay.";
const BAD_HANDSHAKE: &[u8] = b"bad handshake\n";
const IMPATIENT: &[u8] = b"impatient\n";

/// A magic-wormhole transit relay.
#[derive(Clone)]
pub struct Relay(Arc<Shared>);

/// What a relay has done since it started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RelayUsage {
    /// Connections that now wait for their other side.
    pub waiting: usize,
    /// Pairs that are now joined.
    pub active: u64,
    /// Pairs that were joined and have ended.
    pub happy: u64,
    /// Connections that left, or were evicted, before their other side came.
    pub lonely: u64,
    /// Spare connections that were closed.
    pub redundant: u64,
    /// Connections with a bad handshake, or with data before `ok`.
    pub errory: u64,
    /// The bytes relayed, in both directions.
    pub bytes: u64,
}

struct Shared {
    admission: Admission,
    /// Connections by how far they have come, so that a connection flood evicts only those that are no further.
    pending: PendingLimiter,
    unpaired: PendingLimiter,
    pairs: PendingLimiter,
    large_buffers: Semaphore,
    waiting: Mutex<HashMap<Box<str>, Vec<Waiter>>>,
    usage: Mutex<RelayUsage>,
    bytes: AtomicU64,
}

struct Waiter {
    side: Option<Box<str>>,
    /// Hands the waiter its other side. Dropping this closes the waiter's connection.
    partner: oneshot::Sender<Connection>,
}

impl Relay {
    /// A relay with nobody waiting.
    pub fn new(options: &Options) -> Self {
        Self(Arc::new(Shared {
            admission: Admission::new(options),
            pending: PendingLimiter::new(MAX_PENDING, usize::MAX),
            unpaired: PendingLimiter::new(MAX_WAITING, usize::MAX),
            pairs: PendingLimiter::new(MAX_PAIRS, usize::MAX),
            large_buffers: Semaphore::new(MAX_RELAY_BUFFERS),
            waiting: Mutex::default(),
            usage: Mutex::default(),
            bytes: AtomicU64::new(0),
        }))
    }

    /// Serves the clients of `listener`, until it is dropped.
    pub async fn serve(&self, listener: TcpListener) -> Infallible {
        self.accept(listener).await
    }

    fn accept(&self, listener: TcpListener) -> BoxFuture<'_, Infallible> {
        let Shared { pending, unpaired, pairs, .. } = &*self.0;
        let listener = Listener::new(listener, "transit", pending).with_stage(unpaired).with_stage(pairs);
        Box::pin(admission::accept(listener, |stream, remote| self.clone().serve_one(stream, remote)))
    }

    /// The counts so far.
    pub fn usage(&self) -> RelayUsage {
        let waiting = self.0.waiting.lock().values().map(Vec::len).sum();
        RelayUsage { waiting, bytes: self.0.bytes.load(Ordering::Relaxed), ..self.0.usage.lock().clone() }
    }

    async fn serve_one(self, stream: TcpStream, remote: SocketAddr) -> io::Result<()> {
        let Some(admitted) = self.0.admission.admit(remote) else { return Ok(()) };
        // A transfer may be silent for long, so only the kernel can tell that a side has vanished.
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(PING_INTERVAL))?;
        let permit = self.0.pending.acquire(remote.ip());
        let opened = Box::pin(permit.hold(timeout(HANDSHAKE_TIMEOUT, self.handshake(stream, admitted)))).await;
        let Some(Ok(Ok(Some((end, line))))) = opened else { return Ok(()) };
        match parse(&line) {
            Ok((token, side)) => self.pair(end, token, side, &permit).await,
            Err(refusal) => self.refuse(end, refusal, &permit).await,
        }
        Ok(())
    }

    /// A pair is relayed by the task of the side that came first.
    async fn pair(&self, end: Connection, token: &str, side: Option<&str>, permit: &Permit) {
        let Some((mut end, mut partner)) = self.pair_or_wait(end, token, side) else { return };
        permit.move_to(&self.0.unpaired);
        let spoke = tokio::select! {
            biased;
            partner = &mut partner => {
                let Ok(partner) = partner else { return end.close() };
                permit.move_to(&self.0.pairs);
                self.0.usage.lock().active += 1;
                let meter = Meter { relayed: &self.0.bytes, large_buffers: &self.0.large_buffers, permit };
                Box::pin(permit.hold(connection::join(end, partner, &meter))).await;
                let mut usage = self.0.usage.lock();
                (usage.active, usage.happy) = (usage.active - 1, usage.happy + 1);
                return;
            }
            spoke = permit.hold(end.await_data()) => spoke,
        };
        drop(partner);
        self.forget_closed(token);
        match spoke {
            Some(Ok(_)) => self.refuse(end, IMPATIENT, permit).await,
            _ => self.0.usage.lock().lonely += 1,
        }
    }

    /// Finds out who the client is and how it speaks, and reads its first line with whatever came after it.
    async fn handshake(
        &self,
        mut stream: TcpStream,
        mut admitted: AddressPermit,
    ) -> io::Result<Option<(Connection, Vec<u8>)>> {
        let (mut unread, mut client) = (Vec::new(), None);
        read_line(&mut stream, &mut unread).await?;
        if unread.starts_with(b"PROXY ")
            && let Some(length) = unread.iter().position(|&byte| byte == b'\n')
        {
            client = String::from_utf8_lossy(&unread[..length]).split(' ').nth(2).and_then(|ip| ip.parse().ok());
            unread.drain(..=length);
            read_line(&mut stream, &mut unread).await?;
        }
        if !unread.starts_with(b"GET /") {
            return Ok(self
                .0
                .admission
                .resolve_client(&mut admitted, client)
                .then(|| (Connection::plain(stream, admitted), unread)));
        }
        let request = Request::read(&mut stream, &mut unread).await?;
        // A proxy that speaks PROXY passes headers on as the client wrote them.
        if !self.0.admission.resolve_client(&mut admitted, client.or(request.forwarded_for)) {
            return http::refuse(&mut stream).await.map(|()| None);
        }
        let Some(answer) = request.upgrade() else {
            return request.answer(&mut stream, &admitted, ABOUT, || self.usage()).await.map(|()| None);
        };
        Connection::websocket(stream, admitted, &answer, unread).await.map(Some)
    }

    /// Hands `end` to its other side if that is waiting, and else makes it wait.
    fn pair_or_wait(
        &self,
        mut end: Connection,
        token: &str,
        side: Option<&str>,
    ) -> Option<(Connection, oneshot::Receiver<Connection>)> {
        let mut waiting = self.0.waiting.lock();
        let mut waiters = waiting.remove(token).unwrap_or_default();
        while let Some(place) = waiters.iter().position(|waiter| side.is_none() || waiter.side.as_deref() != side) {
            match waiters.remove(place).partner.send(end) {
                Ok(()) => {
                    self.0.usage.lock().redundant += waiters.len() as u64;
                    return None;
                }
                Err(unwanted) => end = unwanted,
            }
        }
        if waiters.len() >= MAX_WAITING_PER_TOKEN {
            waiters.remove(0);
            self.0.usage.lock().redundant += 1;
        }
        let (partner, arrival) = oneshot::channel();
        waiters.push(Waiter { side: side.map(Into::into), partner });
        waiting.insert(token.into(), waiters);
        Some((end, arrival))
    }

    fn forget_closed(&self, token: &str) {
        let mut waiting = self.0.waiting.lock();
        if let Some(waiters) = waiting.get_mut(token) {
            waiters.retain(|waiter| !waiter.partner.is_closed());
            if waiters.is_empty() {
                waiting.remove(token);
            }
        }
    }

    async fn refuse(&self, end: Connection, refusal: &[u8], permit: &Permit) {
        self.0.usage.lock().errory += 1;
        Box::pin(permit.hold(timeout(HANDSHAKE_TIMEOUT, end.refuse(refusal)))).await;
    }
}

async fn read_line(stream: &mut TcpStream, unread: &mut Vec<u8>) -> io::Result<()> {
    while !is_whole(unread) {
        unread.reserve(256);
        if stream.read_buf(unread).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}

/// The token and the side that a client's first bytes name, or the answer that refuses them.
pub(crate) fn parse(bytes: &[u8]) -> Result<(&str, Option<&str>), &'static [u8]> {
    let length = bytes.iter().position(|&byte| byte == b'\n').ok_or(BAD_HANDSHAKE)?;
    let rest = str::from_utf8(&bytes[..length]).ok().and_then(|line| line.strip_prefix("please relay "));
    let rest = rest.ok_or(BAD_HANDSHAKE)?;
    let (token, side) = rest.split_once(" for side ").map_or((rest, None), |(token, side)| (token, Some(side)));
    let is_hex = |text: &str, digits| text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    if !is_hex(token, 64) || side.is_some_and(|side| !is_hex(side, 16)) {
        return Err(BAD_HANDSHAKE);
    }
    if length + 1 < bytes.len() { Err(IMPATIENT) } else { Ok((token, side)) }
}
