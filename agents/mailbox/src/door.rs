//! Who is let in. Limits count against the client's own address, also behind a proxy, and never against loopback.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use animesh_guard::{Listener, address_block};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::Options;

/// What a limit counts against: an IPv4 address, or the /64 of an IPv6 one, since a household has all of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Origin(IpAddr);

impl Origin {
    /// `None` for loopback, which all the programs of a machine share.
    pub(crate) fn of(ip: IpAddr) -> Option<Self> {
        address_block(ip).map(Self)
    }
}

/// An amount for each origin that has any.
#[derive(Default)]
pub(crate) struct Tally(HashMap<Origin, usize>);

impl Tally {
    pub(crate) fn has_room(&self, origin: Option<Origin>, amount: usize, limit: usize) -> bool {
        origin.is_none_or(|origin| self.0.get(&origin).unwrap_or(&0) + amount <= limit)
    }

    pub(crate) fn add(&mut self, origin: Option<Origin>, amount: usize) {
        if let Some(origin) = origin {
            *self.0.entry(origin).or_default() += amount;
        }
    }

    pub(crate) fn subtract(&mut self, origin: Option<Origin>, amount: usize) {
        if let Some(origin) = origin
            && let Some(left) = self.0.remove(&origin).and_then(|held| held.checked_sub(amount))
            && left > 0
        {
            self.0.insert(origin, left);
        }
    }
}

/// Counts the connections to one port.
pub(crate) struct Door {
    trusted_proxies: Vec<IpAddr>,
    per_address: usize,
    inside: Arc<Mutex<Tally>>,
}

/// One connection's place, which is free again when this is dropped.
pub(crate) struct Pass {
    /// The client's address. Behind a proxy, the port is 0.
    pub(crate) address: SocketAddr,
    inside: Arc<Mutex<Tally>>,
    counted: Option<Origin>,
    is_proxy: bool,
}

impl Door {
    pub(crate) fn new(options: &Options) -> Self {
        let trusted_proxies = options.trusted_proxies.iter().map(IpAddr::to_canonical).collect();
        Self { trusted_proxies, per_address: options.connections_per_address, inside: Arc::default() }
    }

    /// Lets a connection in, unless its address has too many. A proxy's is counted once it has named its client.
    pub(crate) fn admit(&self, remote: SocketAddr) -> Option<Pass> {
        let ip = remote.ip().to_canonical();
        let is_proxy = ip.is_loopback() || self.trusted_proxies.contains(&ip);
        let address = SocketAddr::new(ip, remote.port());
        let mut pass = Pass { address, inside: self.inside.clone(), counted: None, is_proxy };
        (is_proxy || self.count(&mut pass)).then_some(pass)
    }

    /// Takes a trusted proxy's word for who its `client` is, and says whether the connection may stay.
    pub(crate) fn settle(&self, pass: &mut Pass, client: Option<IpAddr>) -> bool {
        if !std::mem::take(&mut pass.is_proxy) {
            return true;
        }
        if let Some(client) = client {
            pass.address = SocketAddr::new(client.to_canonical(), 0);
        }
        self.count(pass)
    }

    fn count(&self, pass: &mut Pass) -> bool {
        let (origin, mut inside) = (Origin::of(pass.address.ip()), self.inside.lock());
        let has_room = inside.has_room(origin, 1, self.per_address);
        if has_room {
            inside.add(origin, 1);
            pass.counted = origin;
        }
        has_room
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.inside.lock().subtract(self.counted, 1);
    }
}

/// Gives each connection a task of its own. Dropping this ends them all.
pub(crate) async fn accept<F: Future<Output: Send> + Send + 'static>(
    mut listener: Listener,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) -> Infallible {
    let mut tasks = JoinSet::new();
    loop {
        tokio::select! {
            (stream, remote) = listener.accept() => drop(tasks.spawn(serve(stream, remote))),
            // Those that have ended go in one turn, since each turn starts the accepting anew.
            Some(_) = tasks.join_next() => while tasks.try_join_next().is_some() {},
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_trusted_proxy_names_its_client_and_a_subnet_counts_as_one() {
        let ip = |text: &str| text.parse::<IpAddr>().unwrap();
        let door = Door::new(&Options {
            connections_per_address: 1,
            trusted_proxies: vec![ip("10.0.0.1")],
            ..Options::default()
        });
        let enter = |remote, client| {
            let mut pass = door.admit((ip(remote), 1).into())?;
            door.settle(&mut pass, Some(ip(client))).then_some(pass)
        };
        let stranger = enter("192.0.2.1", "127.0.0.1").unwrap();
        assert_eq!(stranger.address.ip(), ip("192.0.2.1"));
        assert!(enter("::ffff:192.0.2.1", "192.0.2.9").is_none() && enter("10.0.0.1", "192.0.2.1").is_none());
        drop(stranger);
        let held = [enter("10.0.0.1", "192.0.2.1"), enter("10.0.0.1", "2001:db8::1")];
        assert!(held.iter().all(Option::is_some) && enter("127.0.0.1", "2001:db8::2").is_none());
    }
}
