//! The two ways to put a message on the wire, told apart by a connection's first byte. Neither does any I/O.

mod noise;
mod wishp;

use bytes::BytesMut;

pub(crate) use self::noise::Noise;
pub(crate) use self::wishp::Wishp;
use crate::message::{Allowed, Fault, Message};

pub(crate) enum Dialect {
    Noise(Noise),
    Wishp(Wishp),
}

impl Dialect {
    /// The bytes to send, if the message is within its limit and `allowed` agrees to its size. One that is refused
    /// leaves no trace, so another can take its place.
    pub fn seal(&mut self, message: Message, allowed: impl Allowed) -> Result<Vec<u8>, Fault> {
        match self {
            Self::Noise(noise) => noise.seal(message, allowed),
            Self::Wishp(wishp) => wishp.seal(message, allowed),
        }
    }

    /// Takes from `input` the next message and its size, once it is all there. One over `cap` is refused unread.
    pub fn open(&mut self, input: &mut BytesMut, cap: usize) -> Result<Option<(Message, usize)>, Fault> {
        match self {
            Self::Noise(noise) => noise.open(input, cap),
            Self::Wishp(wishp) => wishp.open(input, cap),
        }
    }
}
