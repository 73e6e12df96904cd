//! A peer that is driven by hand, and so can break any rule.

use std::future::poll_fn;

use animesh_handshake::{Aead, Dialer, Keys, Opener, Sealer, alg_policy_root};
use animesh_wire::{Features, Flags, FrameHeader, Hello, Identify, SigAlg, Version};

use super::*;
use crate::link::{Link, RecvBuffer, StreamError, StreamIndex, write};
use crate::local::LocalNode;

pub(super) struct RawPeer {
    pub(super) link: Box<dyn Link>,
    pub(super) keys: Keys,
    pub(super) sealer: Sealer,
    pub(super) seq: u32,
    opener: Opener,
    input: RecvBuffer,
}

/// The transport alone, from a fresh socket.
pub(super) async fn connect(node: &Node, transport: Transport) -> Box<dyn Link> {
    let (local, addr) = (LocalNode::bind(NetConfig::new(key(66), CHAIN_ID, GENESIS)).unwrap(), node.addr(transport));
    soon(crate::dial::connect(&local, &addr, addr.socket().unwrap(), true)).await.unwrap()
}

pub(super) fn hello() -> Hello {
    let (node_id, alg_policy_root) = (key(66).node_id(), alg_policy_root(&SigAlg::ALL));
    Hello { version: Version::CURRENT, node_id, chain_id: CHAIN_ID, alg_policy_root, features: Features::ZSTD }
}

pub(super) async fn read(link: &mut dyn Link, input: &mut RecvBuffer) -> Result<Vec<u8>, StreamError> {
    let length = soon(poll_fn(|cx| input.poll_record(cx, link, StreamIndex::CONTROL, usize::MAX))).await?;
    Ok(input.take(length).to_vec())
}

impl RawPeer {
    /// Shakes hands, and no more.
    pub(super) async fn handshake(mut link: Box<dyn Link>, hello: Hello) -> Self {
        let (dialer, mut input) = (Dialer::new(&hello, &[Aead::ChaCha20Poly1305]), RecvBuffer::default());
        write(&mut *link, dialer.m1().to_vec()).await.unwrap();
        let exchange = dialer.read_m2(&read(&mut *link, &mut input).await.unwrap()).unwrap();
        let m4 = exchange.challenge().sign(&key(66));
        let keys = exchange.verify(&read(&mut *link, &mut input).await.unwrap(), None).unwrap().keys;
        write(&mut *link, m4).await.unwrap();
        Self { link, sealer: keys.sealer(0), opener: keys.opener(0), keys, input, seq: 0 }
    }

    pub(super) async fn ready(node: &mut Node, transport: Transport) -> (Self, Peer) {
        let mut raw = Self::handshake(connect(node, transport).await, hello()).await;
        raw.identify().await;
        (raw, node.connected().await)
    }

    pub(super) async fn identify(&mut self) {
        self.send(&Message::Identify(Identify::default()).encode()).await;
    }

    /// The next frame, with a true length and checksum.
    pub(super) fn frame(&mut self, id: MessageId, flags: Flags, payload: &[u8]) -> Vec<u8> {
        self.seq += 1;
        let checksum = *Hash::of(payload).0.first_chunk().unwrap();
        let header = FrameHeader { id, seq: self.seq, flags, checksum, payload_len: payload.len() as u32 };
        [&header.to_bytes(), payload].concat()
    }

    pub(super) fn frame_of(&mut self, message: &Encoded) -> Vec<u8> {
        self.frame(message.id, Flags::default(), message.payload.bytes())
    }

    pub(super) fn seal(&mut self, frame: &[u8]) -> Vec<u8> {
        let mut record = Vec::new();
        self.sealer.seal(&[frame], &mut record);
        record
    }

    /// The first bytes of a one-way stream: its id and one message.
    pub(super) fn stream_start(&mut self, id: u16, message: &Encoded) -> Vec<u8> {
        let mut bytes = id.to_be_bytes().to_vec();
        self.keys.sealer(id).seal(&[&self.frame_of(message)], &mut bytes);
        bytes
    }

    pub(super) async fn open_stream(&mut self, id: u16, message: &Encoded) {
        let (slot, mut bytes) = (self.link.open(false).unwrap(), self.stream_start(id, message).into());
        soon(poll_fn(|cx| self.link.poll_write(cx, slot, &mut bytes))).await.unwrap();
    }

    pub(super) async fn write(&mut self, bytes: Vec<u8>) {
        soon(write(&mut *self.link, bytes)).await.unwrap();
    }

    pub(super) async fn send_frame(&mut self, frame: &[u8]) {
        let record = self.seal(frame);
        self.write(record).await;
    }

    pub(super) async fn send(&mut self, message: &Encoded) {
        let frame = self.frame_of(message);
        self.send_frame(&frame).await;
    }

    /// The next message on stream 0 that we know.
    pub(super) async fn message(&mut self) -> Message {
        loop {
            let mut record = read(&mut *self.link, &mut self.input).await.unwrap();
            let (header, payload) = FrameHeader::split(self.opener.open(&mut record).unwrap()).unwrap();
            if let Some(message) = Message::from_frame(&header, payload, Features::ZSTD).unwrap() {
                return message;
            }
        }
    }

    /// The next message that the node did not send of its own accord.
    pub(super) async fn answer(&mut self) -> Message {
        loop {
            match self.message().await {
                Message::Identify(_) | Message::Ping(_) => {}
                message => return message,
            }
        }
    }

    /// Expects a BYE with `code` and then the end of the stream, and returns its reason.
    pub(super) async fn bye(mut self, code: ByeCode) -> String {
        let Message::Bye(bye) = self.answer().await else { panic!("expected a BYE") };
        assert_eq!(bye.code, code, "{bye}");
        assert_eq!(read(&mut *self.link, &mut self.input).await, Err(StreamError::Finished));
        bye.reason
    }
}
