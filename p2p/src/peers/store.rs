//! Writing the address book and the bans to disk.

use std::path::PathBuf;

use animesh_seeds::Saved;
use parking_lot::Mutex;

pub(super) struct PeerFiles {
    dir: PathBuf,
    /// What waits for the disk. A later save replaces an earlier one, so a slow disk builds no queue.
    unsaved: Mutex<Saved>,
    /// Held through a write, with whether the last one failed.
    writing: Mutex<bool>,
}

impl PeerFiles {
    pub(super) fn new(dir: PathBuf) -> Self {
        Self { dir, unsaved: Mutex::default(), writing: Mutex::default() }
    }

    /// Call it under the peer manager's lock, so that saves keep their order.
    pub(super) fn queue(&self, saved: Saved) {
        self.unsaved.lock().update(saved);
    }

    pub(super) fn write(&self) -> Result<(), String> {
        let mut has_failed = self.writing.lock();
        let saved = std::mem::take(&mut *self.unsaved.lock());
        let Err(error) = saved.store(&self.dir) else {
            *has_failed = false;
            return Ok(());
        };
        if !std::mem::replace(&mut *has_failed, true) {
            tracing::warn!("{error}; peers and bans will be forgotten at a restart");
        }
        let mut unsaved = self.unsaved.lock();
        let later = std::mem::replace(&mut *unsaved, saved);
        unsaved.update(later);
        Err(error.to_string())
    }
}
