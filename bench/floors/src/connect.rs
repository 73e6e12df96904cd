//! CPU and memory per connection. Each of some dialers connects to each of as many listeners.
//!
//! The floor does the KEM, X25519 and signatures in memory: it sends none of the 13 KB that they take on the wire.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use animesh_handshake::{PublicKey, SecretKey};
use animesh_net::Peer;
use animesh_wire::Transport;
use anyhow::{Result, anyhow, ensure};
use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use aws_lc_rs::error::Unspecified;
use bench_common::cpu_time;
use pqcrypto_kyber::kyber768;
use quinn::{Connection, Endpoint};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::bare;
use crate::ours::Node;

/// Dialers for the CPU figure, and for the memory figure.
pub const SIDE: u8 = 12;
const MEMORY_SIDE: u8 = 32;
/// Long enough for delayed ACKs and path MTU discovery, which belong to a connection's cost on both sides, and for
/// the last run's connections to be gone.
const SETTLE: Duration = Duration::from_millis(200);

/// Microseconds.
pub async fn ours(at_once: usize) -> Result<f64> {
    cpu_per_connection(connect_ours(&nodes(SIDE)?, at_once)).await
}

/// Microseconds.
pub async fn floor(at_once: usize) -> Result<f64> {
    let keys = Arc::new([1, 2].map(|seed| SecretKey::from_seed(&[seed; 32])));
    cpu_per_connection(connect_bare(&endpoints(SIDE)?, Some(keys), at_once)).await
}

/// KiB for one end of a connection: bare quinn's, and ours.
pub async fn memory() -> Result<(f64, f64)> {
    let (endpoints, nodes) = (endpoints(MEMORY_SIDE)?, nodes(MEMORY_SIDE)?);
    let (floor, _kept) = growth(connect_bare(&endpoints, None, 1)).await?;
    let (ours, _) = growth(connect_ours(&nodes, 1)).await?;
    Ok((floor, ours))
}

async fn cpu_per_connection<T>(connect: impl Future<Output = Result<T>>) -> Result<f64> {
    sleep(SETTLE).await;
    let start = cpu_time();
    let _kept = connect.await?;
    sleep(SETTLE).await;
    Ok((cpu_time() - start).as_micros() as f64 / f64::from(SIDE).powi(2))
}

async fn growth<T>(connect: impl Future<Output = Result<T>>) -> Result<(f64, T)> {
    let before = bench_common::memory();
    let kept = connect.await?;
    sleep(SETTLE).await;
    let ends = 2.0 * f64::from(MEMORY_SIDE).powi(2);
    Ok((bench_common::memory().saturating_sub(before) as f64 / 1024.0 / ends, kept))
}

fn nodes(side: u8) -> Result<Vec<Arc<Node>>> {
    (0..2 * side).map(|seed| Node::start(seed, Transport::Quic, Box::new(|_| {})).map(Arc::new)).collect()
}

fn endpoints(side: u8) -> Result<Vec<Endpoint>> {
    (0..2 * side).map(|_| bare::endpoint()).collect()
}

/// Runs `connect` for each dialer in the first half of `ends` and each listener in the second, `at_once` at a time.
async fn connect_all<E: Clone, T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    ends: &[E],
    at_once: usize,
    connect: impl Fn(E, E) -> F,
) -> Result<Vec<T>> {
    let (side, mut made) = (ends.len() / 2, Vec::new());
    let pairs: Vec<_> = (0..side * side).map(|n| (n % side, side + (n + n / side) % side)).collect();
    for batch in pairs.chunks(at_once) {
        let tasks: JoinSet<_> = batch.iter().map(|&(from, to)| connect(ends[from].clone(), ends[to].clone())).collect();
        for outcome in tasks.join_all().await {
            made.push(outcome?);
        }
    }
    Ok(made)
}

async fn connect_ours(nodes: &[Arc<Node>], at_once: usize) -> Result<Vec<Peer>> {
    connect_all(nodes, at_once, |from, to| async move { from.connect(&to).await }).await
}

async fn connect_bare(
    endpoints: &[Endpoint],
    keys: Option<Arc<[SecretKey; 2]>>,
    at_once: usize,
) -> Result<Vec<(Connection, Connection)>> {
    let connect = |from, to| {
        let keys = keys.clone();
        async move {
            let connection = bare::connect(&from, &to).await?;
            keys.as_deref().map(cryptography).transpose()?;
            Ok(connection)
        }
    };
    connect_all(endpoints, at_once, connect).await
}

/// What both ends of a handshake must compute.
fn cryptography(keys: &[SecretKey; 2]) -> Result<()> {
    let (public, secret) = kyber768::keypair();
    let (shared, ciphertext) = kyber768::encapsulate(&public);
    ensure!(kyber768::decapsulate(&ciphertext, &secret) == shared, "the KEM disagrees");
    x25519().map_err(|_| anyhow!("X25519 failed"))?;
    for key in keys {
        let signature = key.sign(&[7; 51]);
        ensure!(PublicKey::parse(key.alg(), key.public_key())?.verify(&[7; 51], &signature), "a signature is wrong");
    }
    Ok(())
}

fn x25519() -> Result<(), Unspecified> {
    let (a, b) = (PrivateKey::generate(&X25519)?, PrivateKey::generate(&X25519)?);
    for (own, other) in [(&a, &b), (&b, &a)] {
        let public = UnparsedPublicKey::new(&X25519, other.compute_public_key()?);
        agree(own, public, Unspecified, |shared| Ok(black_box(shared.len())))?;
    }
    Ok(())
}
