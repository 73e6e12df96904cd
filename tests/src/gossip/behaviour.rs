//! The kinds of node in a simulated network, and what the dishonest ones do to their messages.

use animesh_wire::mesh::{Mesh, Route};
use animesh_wire::{ChunkSet, Features, Message};

/// How a node behaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Behaviour {
    /// It runs the machine as it is.
    Honest,
    /// It is honest and has only the features of version 0.1.0: no trees, keyless transactions or partial blobs.
    Released,
    /// It is honest and lacks the mesh feature too.
    Plain,
    /// It keeps its places in the mesh and in the trees, and neither announces nor sends anything.
    Silent,
    /// It announces everything, every chunk of a blob included, and sends nothing.
    Withholding,
    /// It claims to be the root of every tree that it knows, and sends only the objects that it has published itself.
    HostileRoot,
    /// It is honest and runs the eager mesh, as every other node then must.
    Eager,
}

impl Behaviour {
    /// Whether it passes objects on.
    pub fn is_honest(self) -> bool {
        !matches!(self, Self::Silent | Self::Withholding | Self::HostileRoot)
    }

    pub(super) fn features(self) -> Features {
        let released = Features::MESH | Features::BLOBS;
        match self {
            Self::Plain => Features::NONE,
            Self::Released => released,
            _ => released | Features::TREES | Features::KEYLESS_TXS | Features::PARTIAL_BLOBS,
        }
    }

    /// What becomes of a message that the machine wants sent.
    pub(super) fn censor(self, mut message: Message) -> Option<Message> {
        match (self, &mut message) {
            _ if self.is_honest() => {}
            (Self::HostileRoot, Message::Gossip { hint, .. } | Message::Keyless { hint, .. }) if hint.hops == 1 => {}
            (_, Message::Gossip { .. } | Message::Keyless { .. } | Message::NewBlock(_) | Message::Data { .. }) => {
                return None;
            }
            (Self::Withholding, Message::Chunks(progress)) => progress.held = ChunkSet::ALL,
            (Self::Withholding, _) => {}
            (_, Message::Inv { .. } | Message::NewHead(_) | Message::Chunks(_)) => return None,
            (_, Message::Mesh(Mesh::Update(update))) => {
                (update.have, update.coming) = Default::default();
                for route in update.routes.iter_mut().filter(|_| self == Self::HostileRoot) {
                    *route = Route { tree: route.tree, distance: 0, is_via_receiver: false };
                }
            }
            _ => {}
        }
        Some(message)
    }
}
