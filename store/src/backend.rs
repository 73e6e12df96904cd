//! A storage backend that defers writes, so that a file that we refuse or only read stays as it was, byte for byte.
//!
//! redb writes as soon as it opens a file. This holds those writes in memory, and shows them to redb's reads,
//! until the first commit is due. It then replays them in order, syncs included, so a crash finds nothing unusual.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
enum Change {
    Write(u64, Vec<u8>),
    SetLen(u64),
    Sync,
}

#[derive(Debug, Default)]
struct State {
    /// What has not reached the file; `None` once it is flushed.
    held: Option<Vec<Change>>,
    is_frozen: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct DeferredBackend {
    file: Arc<dyn StorageBackend>,
    state: Arc<RwLock<State>>,
}

impl DeferredBackend {
    pub(crate) fn new(file: Arc<dyn StorageBackend>) -> Self {
        Self { file, state: Arc::new(RwLock::new(State { held: Some(Vec::new()), is_frozen: false })) }
    }

    /// Another backend on the same file, with nothing held.
    pub(crate) fn fork(&self) -> Self {
        Self::new(self.file.clone())
    }

    /// Writes what is held, and defers nothing from now on.
    pub(crate) fn flush(&self) -> Result<(), BackendError> {
        // Reads go on meanwhile: what is held covers the same bytes whether or not the file has them yet.
        let mut state = self.state.upgradable_read();
        let Some(held) = &state.held else { return Ok(()) };
        for change in held {
            match change {
                Change::Write(offset, data) => self.file.write(*offset, data)?,
                Change::SetLen(len) => self.file.set_len(*len)?,
                Change::Sync => self.file.sync_data()?,
            }
        }
        state.with_upgraded(|state| state.held = None);
        Ok(())
    }

    /// Refuses every change from now on.
    pub(crate) fn freeze(&self) {
        self.state.write().is_frozen = true;
    }

    fn change(
        &self,
        hold: impl FnOnce() -> Change,
        pass: impl FnOnce() -> Result<(), BackendError>,
    ) -> Result<(), BackendError> {
        // A shared lock decides, and is let go before the disk is touched, so that no reader waits for a sync.
        let (holding, is_frozen) = {
            let state = self.state.read();
            (state.held.is_some(), state.is_frozen)
        };
        if is_frozen {
            return Err(io::Error::other("the database takes no more writes").into());
        }
        if holding && let Some(held) = &mut self.state.write().held {
            held.push(hold());
            return Ok(());
        }
        pass()
    }

    fn len_after(&self, held: &[Change]) -> Result<u64, BackendError> {
        Ok(held.iter().fold(self.file.len()?, |len, change| match change {
            Change::Write(offset, data) => len.max(offset + data.len() as u64),
            Change::SetLen(len) => *len,
            Change::Sync => len,
        }))
    }
}

impl StorageBackend for DeferredBackend {
    fn len(&self) -> Result<u64, BackendError> {
        self.len_after(self.state.read().held.as_deref().unwrap_or_default())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let state = self.state.read();
        let Some(held) = &state.held else { return self.file.read(offset, out) };
        let end = offset.saturating_add(out.len() as u64);
        if end > self.len_after(held)? {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "a page lies beyond the end of the file").into());
        }
        let within = |at: u64| (at.clamp(offset, end) - offset) as usize;
        let (stored, beyond) = out.split_at_mut(within(self.file.len()?));
        beyond.fill(0);
        if !stored.is_empty() {
            self.file.read(offset, stored)?;
        }
        for change in held {
            match change {
                Change::Write(at, data) => {
                    let part = within(*at)..within(at + data.len() as u64);
                    if !part.is_empty() {
                        let skipped = offset.saturating_sub(*at) as usize;
                        out[part.clone()].copy_from_slice(&data[skipped..][..part.len()]);
                    }
                }
                Change::SetLen(len) => out[within(*len)..].fill(0),
                Change::Sync => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|| Change::SetLen(len), || self.file.set_len(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|| Change::Sync, || self.file.sync_data())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|| Change::Write(offset, data.to_vec()), || self.file.write(offset, data))
    }
}
