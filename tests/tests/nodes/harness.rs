//! Starting nodes on loopback, and waiting for what they do.

use std::path::Path;
use std::time::Duration;

use animesh::{Address, Amount, Config, Header, HeaderFields, Network, Node, Share, Tx, TxFields, dev_key};
use animesh_chain::{HeaderInfo, Target, solve};
use tokio::sync::broadcast::error::RecvError;

/// Only a test that has already failed waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const FEE: Amount = Amount(1_000_000);

/// A regtest node in memory, on a free QUIC port of loopback.
pub fn config() -> Config {
    let mut config = Config::new(Network::regtest());
    config.listen = Some(vec!["/ip4/127.0.0.1/udp/0/quic-v1".parse().unwrap()]);
    config
}

pub fn config_in(dir: &Path) -> Config {
    let mut config = config();
    config.data_dir = Some(dir.into());
    config
}

pub async fn start(config: Config) -> Node {
    Node::start(config).await.unwrap()
}

pub async fn node() -> Node {
    start(config()).await
}

pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// Waits until `holds`, which is looked at again after each of the node's events.
pub async fn until(node: &Node, what: &str, holds: impl Fn(&Node) -> bool) {
    let mut events = node.events();
    within(what, async {
        while !holds(node) {
            assert_ne!(events.recv().await, Err(RecvError::Closed));
        }
    })
    .await;
}

pub async fn connect(from: &Node, to: &Node) {
    from.add_peer(to.listen_addrs()[0].clone());
    for (node, other) in [(from, to), (to, from)] {
        until(node, "a connection", |node| node.peers().iter().any(|peer| peer.node_id == other.id())).await;
    }
}

pub async fn reaches(node: &Node, head: &Header) {
    until(node, &format!("block {}", head.height), |node| node.head() == *head).await;
}

/// A payment of `value` from `dev<from>` to `dev9`.
pub fn transfer(from: usize, nonce: u64, value: Amount) -> Tx {
    transfer_with(from, nonce, value, Vec::new())
}

pub fn transfer_with(from: usize, nonce: u64, value: Amount, payload: Vec<u8>) -> Tx {
    let key = dev_key(from);
    key.sign_tx(TxFields {
        chain_id: Network::regtest().chain_id,
        from: key.address(),
        to: Some(payee()),
        nonce,
        gas: TxFields::least_gas(payload.len()),
        fee: FEE,
        value,
        payload: payload.into(),
    })
}

pub fn payee() -> Address {
    animesh_chain::dev_addresses()[9]
}

/// A hash share on regtest's genesis that pays `coinbase`.
pub fn share_on_genesis(coinbase: Address) -> Share {
    let network = Network::regtest();
    let genesis = HeaderInfo::genesis(&network);
    let fields: HeaderFields = genesis.next_fields(&network, coinbase, genesis.header.timestamp);
    Share::of_header(&solve(&fields, Target::of(fields.theta_micro - network.share_gap), 0..u64::MAX).unwrap())
}
