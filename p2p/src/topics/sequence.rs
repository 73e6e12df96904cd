//! Sequence numbers that a restart never uses again.
//!
//! A run starts at the Unix time in microseconds, which is enough for an endpoint that keeps nothing on disk. One with
//! a directory also reserves its numbers there before it uses them, so that its clock may be set back.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use animesh_guard::files::json;
use animesh_guard::files::stored::{self, FileError, Secrecy};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const FILE: &str = "sequence.json";
/// Numbers that one write reserves. The clock passes as many in 71 minutes.
const RESERVED_AT_ONCE: u64 = 1 << 32;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    /// No number from this one on has been used.
    reserved: u64,
}

pub(super) struct Sequence {
    path: Option<PathBuf>,
    /// Above every number that has been used, on any topic.
    floor: AtomicU64,
    reserved: AtomicU64,
    writing: Mutex<()>,
}

impl Sequence {
    pub(super) fn load(dir: Option<&Path>) -> Result<Self, FileError> {
        let path = dir.map(|dir| dir.join(FILE));
        let stored = path.as_deref().map(stored::read_versioned::<Stored>).transpose()?.flatten();
        let floor = stored.map_or(0, |stored| stored.reserved);
        let reserved = if path.is_some() { floor } else { u64::MAX };
        Ok(Self { path, floor: floor.into(), reserved: reserved.into(), writing: Mutex::new(()) })
    }

    /// The first number of a new run.
    pub(super) fn start(&self, unix_ms: u64) -> u64 {
        self.floor.load(SeqCst).max(unix_ms * 1000)
    }

    /// Marks `seq` as used, unless it must first be reserved.
    pub(super) fn take(&self, seq: u64) -> bool {
        let is_reserved = seq < self.reserved.load(SeqCst);
        if is_reserved {
            self.floor.fetch_max(seq + 1, SeqCst);
        }
        is_reserved
    }

    /// Reserves `seq` and many after it. This waits for the disk.
    pub(super) fn reserve(&self, seq: u64) -> Result<(), FileError> {
        let (_writing, reserved) = (self.writing.lock(), seq + RESERVED_AT_ONCE);
        if let Some(path) = self.path.as_ref().filter(|_| seq >= self.reserved.load(SeqCst)) {
            let content = json::encode_checked(&Stored { version: stored::VERSION, reserved });
            stored::write_atomically(path, &content, Secrecy::Public)?;
            self.reserved.store(reserved, SeqCst);
        }
        Ok(())
    }
}

#[test]
fn a_restart_starts_above_every_used_number_although_the_clock_went_back() {
    let dir = tempfile::tempdir().unwrap();
    let sequence = Sequence::load(Some(dir.path())).unwrap();
    let used = sequence.start(5_000);
    assert!(!sequence.take(used));
    sequence.reserve(used).unwrap();
    assert!(sequence.take(used) && sequence.start(0) == used + 1);
    assert!(Sequence::load(Some(dir.path())).unwrap().start(1_000) > used);

    std::fs::write(dir.path().join(FILE), r#"{"version": 2}"#).unwrap();
    assert!(matches!(Sequence::load(Some(dir.path())), Err(FileError::NewerVersion { found: 2, .. })));
}
