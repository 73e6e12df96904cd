//! Tells a dial that has reached our own listener from one that has reached another process with our key.
//!
//! Both prove the same id. But only in the first case does our listener read the very M1 that we sent.

use std::collections::BTreeMap;

use animesh_wire::Hash;
use parking_lot::Mutex;

/// The M1 of each of our handshakes that is under way, and whether our listener has read it.
#[derive(Default)]
pub(crate) struct OwnDials(Mutex<BTreeMap<Hash, bool>>);

impl OwnDials {
    /// Remembers `m1` until the result is dropped.
    pub(crate) fn register(&self, m1: &[u8]) -> OwnDial<'_> {
        let m1 = Hash::of(m1);
        self.0.lock().insert(m1, false);
        OwnDial { all: self, m1 }
    }

    /// Our listener has read `m1`.
    pub(crate) fn mark_received(&self, m1: &[u8]) {
        let m1 = Hash::of(m1);
        self.0.lock().entry(m1).and_modify(|was_received| *was_received = true);
    }
}

pub(crate) struct OwnDial<'a> {
    all: &'a OwnDials,
    m1: Hash,
}

impl OwnDial<'_> {
    pub(crate) fn reached_our_listener(&self) -> bool {
        self.all.0.lock().get(&self.m1) == Some(&true)
    }
}

impl Drop for OwnDial<'_> {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.m1);
    }
}
