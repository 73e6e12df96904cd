//! Mesh control: message ids 64 to 79, under feature bit 17.

use super::MessageId;
use crate::cbor::{Value, Writer};
use crate::{DecodeError, Topic};

const GRAFT: MessageId = MessageId(64);

/// A message about the mesh.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mesh {
    /// Add me to your mesh for this topic.
    Graft(Topic),
}

impl Mesh {
    pub(super) fn write(&self, out: &mut Writer) -> MessageId {
        let Self::Graft(topic) = self;
        out.map([("topic", topic)]);
        GRAFT
    }

    pub(super) fn read(id: MessageId, payload: &[u8]) -> Result<Option<Self>, DecodeError> {
        Ok(match id {
            GRAFT => Some(Self::Graft(Value::parse(payload)?.fields(["topic"])?[0].get()?)),
            _ => None,
        })
    }
}
