//! MessagePack, and a peer that seals whatever it is given, for the targets in `fuzz/`.

use bytes::BytesMut;
use serde_json::Value;

use crate::crypto::Secret;
use crate::dialect::{Dialect, Noise, Wishp};
use crate::message::Message;
use crate::pack::{self, Bytes, Extent};
pub use crate::rendezvous::fuzzing::{Caller, Rendezvous};
use crate::{Fault, Identity, PublicKey};

pub fn pack(value: &Value) -> Vec<u8> {
    pack::encode(value, Bytes::Bin)
}

pub fn unpack(bytes: &[u8]) -> Result<Value, &'static str> {
    pack::decode(bytes)
}

/// Where the first value ends, if the bytes arrive `step` at a time.
pub fn extent(bytes: &[u8], step: usize) -> Result<Option<usize>, &'static str> {
    let mut extent = Extent::default();
    let mut ends = (0..bytes.len()).step_by(step).chain([bytes.len()]);
    ends.find_map(|end| extent.scan(&bytes[..end]).transpose()).transpose()
}

pub struct Speaker(Dialect);

impl Speaker {
    /// Without the other's key, it speaks wishp.
    pub fn asking(me: &Identity, other: Option<PublicKey>) -> Result<Self, Fault> {
        Ok(Self(match other {
            Some(key) => Dialect::Noise(Noise::initiate(me, key)?),
            None => Dialect::Wishp(Wishp::new(Secret::generate())),
        }))
    }

    pub fn answering(me: &Identity, knock: &mut BytesMut) -> Option<Self> {
        if *knock.first()? == Noise::FIRST_BYTE {
            return Some(Self(Dialect::Noise(Noise::respond(me, &Noise::first_envelope(knock).ok()??)?.noise)));
        }
        let mut speaker = Self(Dialect::Wishp(Wishp::new(Secret::generate())));
        speaker.open(knock).ok().map(|_| speaker)
    }

    /// Noise takes any bytes. wishp needs a message, whose fields go into the nonce.
    pub fn seal(&mut self, plain: &[u8]) -> Result<Vec<u8>, Fault> {
        match &mut self.0 {
            Dialect::Noise(noise) => noise.encrypt(plain),
            wishp => wishp.seal(Message::decode(plain)?, |_| Ok(())),
        }
    }

    /// The counter of the next message, if that has all arrived.
    pub fn open(&mut self, input: &mut BytesMut) -> Result<Option<u32>, Fault> {
        Ok(self.0.open(input, usize::MAX)?.map(|(message, _)| message.counter))
    }
}
