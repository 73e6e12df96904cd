//! A gate between the database and its file, so that a file that we refuse or only read stays as it was, byte for byte.
//!
//! redb writes as soon as it opens a file. The gate holds those writes in memory, and shows them to redb's reads,
//! until the first commit is due. It then replays them in order, syncs included, so a crash finds nothing unusual.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
enum Held {
    Write(u64, Vec<u8>),
    SetLen(u64),
    Sync,
}

#[derive(Debug, Default)]
struct State {
    /// What has not reached the file; `None` once the gate is open.
    held: Option<Vec<Held>>,
    shut: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Gate {
    file: Arc<dyn StorageBackend>,
    state: Arc<RwLock<State>>,
}

impl Gate {
    pub(crate) fn new(file: Arc<dyn StorageBackend>) -> Self {
        Self { file, state: Arc::new(RwLock::new(State { held: Some(Vec::new()), shut: false })) }
    }

    /// Another gate to the same file, with nothing held.
    pub(crate) fn beside(&self) -> Self {
        Self::new(self.file.clone())
    }

    /// Lets through what is held, and all that follows.
    pub(crate) fn open(&self) -> Result<(), BackendError> {
        // Reads go on meanwhile: what is held covers the same bytes whether or not the file has them yet.
        let mut state = self.state.upgradable_read();
        let Some(held) = &state.held else { return Ok(()) };
        for change in held {
            match change {
                Held::Write(offset, data) => self.file.write(*offset, data)?,
                Held::SetLen(len) => self.file.set_len(*len)?,
                Held::Sync => self.file.sync_data()?,
            }
        }
        state.with_upgraded(|state| state.held = None);
        Ok(())
    }

    /// Lets no change through from now on.
    pub(crate) fn shut(&self) {
        self.state.write().shut = true;
    }

    fn change(
        &self,
        hold: impl FnOnce() -> Held,
        pass: impl FnOnce() -> Result<(), BackendError>,
    ) -> Result<(), BackendError> {
        // A shared lock decides, and is let go before the disk is touched, so that no reader waits for a sync.
        let (holding, shut) = {
            let state = self.state.read();
            (state.held.is_some(), state.shut)
        };
        if shut {
            return Err(io::Error::other("the database takes no more writes").into());
        }
        if holding && let Some(held) = &mut self.state.write().held {
            held.push(hold());
            return Ok(());
        }
        pass()
    }

    fn len_after(&self, held: &[Held]) -> Result<u64, BackendError> {
        Ok(held.iter().fold(self.file.len()?, |len, change| match change {
            Held::Write(offset, data) => len.max(offset + data.len() as u64),
            Held::SetLen(len) => *len,
            Held::Sync => len,
        }))
    }
}

impl StorageBackend for Gate {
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
                Held::Write(at, data) => {
                    let part = within(*at)..within(at + data.len() as u64);
                    if !part.is_empty() {
                        let skipped = offset.saturating_sub(*at) as usize;
                        out[part.clone()].copy_from_slice(&data[skipped..][..part.len()]);
                    }
                }
                Held::SetLen(len) => out[within(*len)..].fill(0),
                Held::Sync => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|| Held::SetLen(len), || self.file.set_len(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|| Held::Sync, || self.file.sync_data())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|| Held::Write(offset, data.to_vec()), || self.file.write(offset, data))
    }
}
