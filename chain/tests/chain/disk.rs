//! A disk that fails on cue: it loses power, or fills up.

use std::io;
use std::sync::Arc;

use animesh_chain::{Chain, ChainOptions, Network, StoreError};
use parking_lot::Mutex;
use rand::prelude::*;
use redb::{BackendError, StorageBackend};

const SECTOR: usize = 512;

#[derive(Clone, Debug)]
enum Change {
    Write(usize, Vec<u8>),
    SetLen(usize),
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::SetLen(len) if *len <= bytes.len() => bytes.truncate(*len),
            Self::SetLen(len) => bytes.extend_from_slice(&vec![0; len - bytes.len()]),
            // A write beyond a growth that was lost is lost with it.
            Self::Write(at, data) => drop(bytes.get_mut(*at..at + data.len()).map(|part| part.copy_from_slice(data))),
        }
    }
}

#[derive(Debug, Default)]
struct State {
    /// What reads see.
    cached: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<Change>,
    changes: u64,
    bytes_read: usize,
    /// From this change on, each one fails like this.
    failure: Option<(u64, io::ErrorKind)>,
}

#[derive(Clone, Debug, Default)]
pub struct Disk(Arc<Mutex<State>>);

impl Disk {
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(State { cached: bytes.clone(), synced: bytes, ..State::default() })))
    }

    /// A regtest chain on this disk, with so small a cache that pages are written in the middle of a transaction too.
    pub fn open(&self) -> Result<Chain, StoreError> {
        let options = ChainOptions { cache_bytes: 64 * 1024, ..ChainOptions::default() };
        Chain::on_backend(self.clone(), Network::regtest(), options)
    }

    /// What a killed process leaves: all that it wrote.
    pub fn bytes(&self) -> Vec<u8> {
        self.0.lock().cached.clone()
    }

    /// Writes, syncs and changes of length so far.
    pub fn changes(&self) -> u64 {
        self.0.lock().changes
    }

    pub fn bytes_read(&self) -> usize {
        self.0.lock().bytes_read
    }

    pub fn fail_from(&self, change: u64, kind: io::ErrorKind) {
        self.0.lock().failure = Some((change, kind));
    }

    /// What a power cut leaves: each sector that was written since the last sync, or not.
    pub fn after_power_cut(&self, rng: &mut SmallRng) -> Self {
        let (state, survival) = (self.0.lock(), *[0.0, 0.5, 0.95].choose(rng).unwrap());
        let mut bytes = state.synced.clone();
        for change in &state.unsynced {
            let parts = match change {
                Change::Write(at, data) => data
                    .chunks(SECTOR)
                    .enumerate()
                    .map(|(i, part)| Change::Write(at + i * SECTOR, part.into()))
                    .collect(),
                Change::SetLen(_) => vec![change.clone()],
            };
            parts.iter().filter(|_| rng.random_bool(survival)).for_each(|part| part.apply(&mut bytes));
        }
        Self::holding(bytes)
    }

    fn change(&self, change: Option<Change>) -> Result<(), BackendError> {
        let state = &mut *self.0.lock();
        if let Some((_, kind)) = state.failure.filter(|&(from, _)| state.changes >= from) {
            return Err(io::Error::from(kind).into());
        }
        state.changes += 1;
        match change {
            Some(change) => {
                change.apply(&mut state.cached);
                state.unsynced.push(change);
            }
            None => state.unsynced.drain(..).for_each(|change| change.apply(&mut state.synced)),
        }
        Ok(())
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut state = self.0.lock();
        state.bytes_read += out.len();
        let part = state.cached.get(offset as usize..).and_then(|rest| rest.get(..out.len()));
        out.copy_from_slice(part.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(Some(Change::SetLen(len as usize)))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(None)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(Some(Change::Write(offset as usize, data.into())))
    }
}
