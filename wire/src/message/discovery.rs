//! Peer discovery: message ids 80 to 95, under feature bit 18.

use super::MessageId;
use crate::DecodeError;
use crate::cbor::{Value, Writer};

const GETPEERS: MessageId = MessageId(80);

/// A message about whom to dial.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Discovery {
    /// Send me addresses.
    GetPeers,
}

impl Discovery {
    pub(super) fn write(&self, out: &mut Writer) -> MessageId {
        out.map([]);
        GETPEERS
    }

    pub(super) fn read(id: MessageId, payload: &[u8]) -> Result<Option<Self>, DecodeError> {
        Ok(match id {
            GETPEERS => Some(Value::parse(payload).map(|_| Self::GetPeers)?),
            _ => None,
        })
    }
}
