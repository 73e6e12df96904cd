//! Admission of connections. Limits count against the client's own address, also behind a proxy, and never against
//! loopback.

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
pub(crate) struct OriginCounts(HashMap<Origin, usize>);

impl OriginCounts {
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
pub(crate) struct Admission {
    trusted_proxies: Vec<IpAddr>,
    per_address: usize,
    counts: Arc<Mutex<OriginCounts>>,
}

/// One connection's share of its address's limit, until this is dropped.
pub(crate) struct AddressPermit {
    /// The client's address. Behind a proxy, the port is 0.
    pub(crate) address: SocketAddr,
    counts: Arc<Mutex<OriginCounts>>,
    counted: Option<Origin>,
    is_proxy: bool,
}

impl Admission {
    pub(crate) fn new(options: &Options) -> Self {
        let trusted_proxies = options.trusted_proxies.iter().map(IpAddr::to_canonical).collect();
        Self { trusted_proxies, per_address: options.connections_per_address, counts: Arc::default() }
    }

    /// Admits a connection, unless its address has too many. A proxy's is counted once it has named its client.
    pub(crate) fn admit(&self, remote: SocketAddr) -> Option<AddressPermit> {
        let ip = remote.ip().to_canonical();
        let is_proxy = ip.is_loopback() || self.trusted_proxies.contains(&ip);
        let address = SocketAddr::new(ip, remote.port());
        let mut admitted = AddressPermit { address, counts: self.counts.clone(), counted: None, is_proxy };
        (is_proxy || self.count(&mut admitted)).then_some(admitted)
    }

    /// Takes the `client` address from a trusted proxy, and says whether the connection may stay.
    pub(crate) fn resolve_client(&self, admitted: &mut AddressPermit, client: Option<IpAddr>) -> bool {
        if !std::mem::take(&mut admitted.is_proxy) {
            return true;
        }
        if let Some(client) = client {
            admitted.address = SocketAddr::new(client.to_canonical(), 0);
        }
        self.count(admitted)
    }

    fn count(&self, admitted: &mut AddressPermit) -> bool {
        let (origin, mut counts) = (Origin::of(admitted.address.ip()), self.counts.lock());
        let has_room = counts.has_room(origin, 1, self.per_address);
        if has_room {
            counts.add(origin, 1);
            admitted.counted = origin;
        }
        has_room
    }
}

impl Drop for AddressPermit {
    fn drop(&mut self) {
        self.counts.lock().subtract(self.counted, 1);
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
            // Those that have ended go in one iteration, since each iteration starts the accepting anew.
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
        let admission = Admission::new(&Options {
            connections_per_address: 1,
            trusted_proxies: vec![ip("10.0.0.1")],
            ..Options::default()
        });
        let enter = |remote, client| {
            let mut admitted = admission.admit((ip(remote), 1).into())?;
            admission.resolve_client(&mut admitted, Some(ip(client))).then_some(admitted)
        };
        let untrusted = enter("192.0.2.1", "127.0.0.1").unwrap();
        assert_eq!(untrusted.address.ip(), ip("192.0.2.1"));
        assert!(enter("::ffff:192.0.2.1", "192.0.2.9").is_none() && enter("10.0.0.1", "192.0.2.1").is_none());
        drop(untrusted);
        let held = [enter("10.0.0.1", "192.0.2.1"), enter("10.0.0.1", "2001:db8::1")];
        assert!(held.iter().all(Option::is_some) && enter("127.0.0.1", "2001:db8::2").is_none());
    }
}
