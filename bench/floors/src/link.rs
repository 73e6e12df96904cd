//! CPU per byte of one sealed link, in nanoseconds. Each side of the floor hashes a payload once, and seals or opens it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use animesh_handshake::Aead;
use animesh_net::Peer;
use animesh_wire::{Bye, ByeCode, Hash, Transport};
use anyhow::{Result, anyhow, ensure};
use aws_lc_rs::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use bench_common::cpu_time;
use bytes::Bytes;
use quinn::{RecvStream, SendStream};
use tokio::sync::Notify;

use crate::bare;
use crate::ours::{Node, message, payload};

const CHECKSUM: usize = 8;
const TAG: usize = 16;

#[derive(Clone, Copy)]
pub struct Load {
    pub name: &'static str,
    size: usize,
    count: usize,
    /// Whether each frame waits for the one before it, in the other direction, so that nothing can be batched.
    rally: bool,
}

impl Load {
    pub const ALL: [Self; 3] = [
        Self { name: "5 KiB frames", size: 5 << 10, count: 8000, rally: false },
        Self { name: "128 KiB frames", size: 128 << 10, count: 320, rally: false },
        Self { name: "5 KiB frames, one at a time", size: 5 << 10, count: 3000, rally: true },
    ];

    fn per_byte(self, cpu: Duration) -> f64 {
        cpu.as_nanos() as f64 / (self.size * self.count) as f64
    }
}

pub async fn ours(load: Load, transport: Transport) -> Result<f64> {
    let (bytes, arrived, done) = (payload(load.size), Arc::new(AtomicUsize::new(0)), Arc::new(Notify::new()));
    let on_message = {
        let (bytes, done) = (bytes.clone(), done.clone());
        move |peer: &Peer| {
            if arrived.fetch_add(1, Relaxed) + 1 == load.count {
                done.notify_one();
            } else if load.rally {
                peer.send(message(&bytes));
            }
        }
    };
    let a = Node::start(1, transport, Box::new(on_message.clone()))?;
    let b = Node::start(2, transport, Box::new(on_message))?;
    let peer = a.connect(&b).await?;

    let start = cpu_time();
    for _ in 0..if load.rally { 1 } else { load.count } {
        ensure!(peer.send_when_room(message(&bytes)).await, "the connection has ended");
    }
    done.notified().await;
    let cpu = cpu_time() - start;
    a.net.shutdown(Bye::new(ByeCode::NORMAL, "")).await;
    Ok(load.per_byte(cpu))
}

pub async fn floor(load: Load) -> Result<f64> {
    let (a, b, bytes) = (bare::endpoint()?, bare::endpoint()?, payload(load.size));
    let (dialed, accepted) = bare::connect(&a, &b).await?;
    let mut near = End::new(dialed.open_bi().await?, bytes.clone())?;
    near.send().await?;
    let mut far = End::new(accepted.accept_bi().await?, bytes)?;
    far.receive().await?;

    let (start, turns) = (cpu_time(), if load.rally { load.count / 2 } else { load.count });
    let receiver = tokio::spawn(async move {
        for _ in 0..turns {
            far.receive().await?;
            if load.rally {
                far.send().await?;
            }
        }
        anyhow::Ok(far)
    });
    for _ in 0..turns {
        near.send().await?;
        if load.rally {
            near.receive().await?;
        }
    }
    receiver.await??;
    Ok(load.per_byte(cpu_time() - start))
}

/// One end of a bare stream. The frames have one known size, so it needs no framing.
struct End {
    streams: (SendStream, RecvStream),
    key: LessSafeKey,
    payload: Bytes,
    buffer: Vec<u8>,
}

impl End {
    fn new(streams: (SendStream, RecvStream), payload: Bytes) -> Result<Self> {
        let cipher = if Aead::preferred()[0] == Aead::Aes256Gcm { &AES_256_GCM } else { &CHACHA20_POLY1305 };
        let key = LessSafeKey::new(UnboundKey::new(cipher, &[1; 32]).map_err(|_| anyhow!("bad key"))?);
        Ok(Self { streams, key, buffer: vec![0; CHECKSUM + payload.len() + TAG], payload })
    }

    async fn send(&mut self) -> Result<()> {
        let mut record = Vec::with_capacity(self.buffer.len());
        record.extend_from_slice(&Hash::of(&self.payload).0[..CHECKSUM]);
        record.extend_from_slice(&self.payload);
        self.key.seal_in_place_append_tag(nonce(), Aad::empty(), &mut record).map_err(|_| anyhow!("not sealed"))?;
        Ok(self.streams.0.write_chunk(record.into()).await?)
    }

    async fn receive(&mut self) -> Result<()> {
        self.streams.1.read_exact(&mut self.buffer).await?;
        let frame =
            self.key.open_in_place(nonce(), Aad::empty(), &mut self.buffer).map_err(|_| anyhow!("not opened"))?;
        ensure!(Hash::of(&frame[CHECKSUM..]).0[..CHECKSUM] == frame[..CHECKSUM], "the checksum is wrong");
        Ok(())
    }
}

/// Nothing here is secret, and any nonce costs the same.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
