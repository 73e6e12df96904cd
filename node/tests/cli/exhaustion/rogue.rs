//! A peer that has a true identity and keeps no other rule.

use std::io;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use animesh::{Network, SecretKey};
use animesh_handshake::{Aead, Dialer, Opener, Sealer, alg_policy_root};
use animesh_wire::{
    Bye, Features, Flags, FrameHeader, Hash, Hello, Identify, Message, MessageId, Ping, SigAlg, Version,
};

use super::Port;
use super::pipe::Pipe;

pub struct Rogue {
    pub pipe: Pipe,
    sealer: Sealer,
    opener: Opener,
    seq: u32,
}

/// A key that nobody else has, and its HELLO.
pub fn identity() -> (SecretKey, Hello) {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let key = SecretKey::from_seed(&Hash::of(&NEXT.fetch_add(1, Relaxed).to_be_bytes()).0);
    let (chain_id, alg_policy_root) = (Network::regtest().chain_id, alg_policy_root(&SigAlg::ALL));
    let (version, node_id) = (Version::CURRENT, key.node_id());
    (key, Hello { version, node_id, chain_id, alg_policy_root, features: Features::ZSTD })
}

impl Rogue {
    /// Shakes hands, and no more.
    pub fn greet(mut pipe: Pipe, (key, hello): &(SecretKey, Hello)) -> io::Result<Self> {
        let dialer = Dialer::new(hello, Aead::preferred());
        pipe.send(dialer.m1())?;
        let exchange = dialer.read_m2(&pipe.receive()?).unwrap();
        let m4 = exchange.challenge().sign(key);
        let keys = exchange.verify(&pipe.receive()?, None).unwrap().keys;
        pipe.send(&m4)?;
        Ok(Self { pipe, sealer: keys.sealer(0), opener: keys.opener(0), seq: 0 })
    }

    /// A new peer that the node has found READY.
    pub fn ready((target, transport): Port) -> Self {
        let attempt = || {
            let mut rogue = Self::greet(Pipe::connect(target, transport)?, &identity())?;
            rogue.send(&Message::Identify(Identify::default()))?;
            while !matches!(rogue.message()?, Some(Message::Ping(_))) {}
            io::Result::Ok(rogue)
        };
        // On a busy machine this side can be too slow for the handshake's deadlines.
        attempt().or_else(|_| attempt()).or_else(|_| attempt()).unwrap()
    }

    /// The next record, with a true length and checksum.
    pub fn record(&mut self, id: MessageId, flags: Flags, payload: &[u8]) -> Vec<u8> {
        self.seq += 1;
        let (checksum, mut record) = (*Hash::of(payload).0.first_chunk().unwrap(), Vec::new());
        let header = FrameHeader { id, seq: self.seq, flags, checksum, payload_len: payload.len() as u32 };
        self.sealer.seal(&[&header.to_bytes(), payload], &mut record);
        record
    }

    pub fn send_frame(&mut self, id: MessageId, flags: Flags, payload: &[u8]) -> io::Result<()> {
        let record = self.record(id, flags, payload);
        self.pipe.send(&record)
    }

    pub fn send(&mut self, message: &Message) -> io::Result<()> {
        let message = message.encode();
        self.send_frame(message.id, Flags::default(), message.payload.bytes())
    }

    pub fn message(&mut self) -> io::Result<Option<Message>> {
        let mut record = self.pipe.receive()?;
        let (header, payload) = FrameHeader::split(self.opener.open(&mut record).unwrap()).unwrap();
        Ok(Message::from_frame(&header, payload, Features::ZSTD).unwrap())
    }

    /// Trades PINGs and PONGs. If the connection has ended, gives the BYE, unless it came too late for that.
    pub fn keep_alive(&mut self) -> Result<(), Option<Bye>> {
        let _ = self.send(&Message::Ping(Ping { nonce: 1, ts: 0 }));
        loop {
            match self.message().map_err(|_| None)? {
                Some(Message::Pong(_)) => return Ok(()),
                Some(Message::Ping(ping)) => _ = self.send(&Message::Pong(ping)),
                Some(Message::Bye(bye)) => return Err(Some(bye)),
                _ => {}
            }
        }
    }

    pub fn bye(&mut self) -> io::Result<Bye> {
        loop {
            if let Some(Message::Bye(bye)) = self.message()? {
                return Ok(bye);
            }
        }
    }
}
