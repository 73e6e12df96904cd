//! CPU and memory per connection. Each of some dialers connects to each of as many listeners, one at a time.
//!
//! The floor does the KEM, X25519 and signatures in memory: it sends none of the 13 KB that they take on the wire.

use std::hint::black_box;
use std::time::Duration;

use animesh_handshake::{PublicKey, SecretKey};
use animesh_wire::Transport;
use anyhow::{Result, anyhow, ensure};
use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use aws_lc_rs::error::Unspecified;
use bench_common::cpu_time;
use pqcrypto_kyber::kyber768;
use quinn::{Connection, Endpoint};
use tokio::time::sleep;

use crate::bare;
use crate::ours::Node;

/// Dialers for the CPU figure, and for the memory figure.
const SIDE: u8 = 12;
const MEMORY_SIDE: u8 = 32;
/// Long enough for delayed ACKs and path MTU discovery, which belong to a connection's cost on both sides, and for
/// the last run's connections to be gone.
const SETTLE: Duration = Duration::from_millis(300);

/// Microseconds.
pub async fn ours() -> Result<f64> {
    cpu_per_connection(connect_ours(&nodes(SIDE)?)).await
}

/// Microseconds.
pub async fn floor() -> Result<f64> {
    let keys = [1, 2].map(|seed| SecretKey::from_seed(&[seed; 32]));
    cpu_per_connection(connect_bare(&endpoints(SIDE)?, Some(&keys))).await
}

/// KiB for one end of a connection: bare quinn's, and ours.
pub async fn memory() -> Result<(f64, f64)> {
    let (endpoints, nodes) = (endpoints(MEMORY_SIDE)?, nodes(MEMORY_SIDE)?);
    let (floor, _kept) = growth(connect_bare(&endpoints, None)).await?;
    let (ours, ()) = growth(connect_ours(&nodes)).await?;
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

fn nodes(side: u8) -> Result<Vec<Node>> {
    (0..2 * side).map(|seed| Node::start(seed, Transport::Quic, Box::new(|_| {}))).collect()
}

fn endpoints(side: u8) -> Result<Vec<Endpoint>> {
    (0..2 * side).map(|_| bare::endpoint()).collect()
}

async fn connect_ours(nodes: &[Node]) -> Result<()> {
    let (dialers, listeners) = nodes.split_at(nodes.len() / 2);
    for dialer in dialers {
        for listener in listeners {
            dialer.connect(listener).await?;
        }
    }
    Ok(())
}

async fn connect_bare(endpoints: &[Endpoint], keys: Option<&[SecretKey; 2]>) -> Result<Vec<(Connection, Connection)>> {
    let ((dialers, listeners), mut connections) = (endpoints.split_at(endpoints.len() / 2), Vec::new());
    for dialer in dialers {
        for listener in listeners {
            connections.push(bare::connect(dialer, listener).await?);
            keys.map(cryptography).transpose()?;
        }
    }
    Ok(connections)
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
