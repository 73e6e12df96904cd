//! A chain as one file. Nothing in it is trusted: its checksums are read before the store is touched, and each block
//! then meets every rule, as one from a peer would.
//!
//! The file is `MAGIC ‖ u32 version`, then records of `u32 length ‖ bytes ‖ u64 XXH3`, seeded with the record's number.
//! The first holds the block count and the network. Each block follows as its CBOR, its transactions and its shares.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;

use animesh_guard::files::{AtomicFile, Secrecy, sync_parent};
use animesh_wire::limits::MAX_PAYLOAD;
use animesh_wire::{Block, Height, Share, Tx, cbor};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Chain, Progress, Summary};
use crate::limits::MAX_FIRST_RECORD;
use crate::{FullBlock, Network, Refused, StoreError};

const MAGIC: [u8; 16] = *b"animesh export\r\n";
const VERSION: u32 = 1;
/// The file's bytes that go into one commit: enough to make its syncs a small part of the time.
const BATCH_BYTES: u64 = 4 * 1024 * 1024;
/// A record is read in steps of this size, so that a damaged length reserves no more than the file holds.
const READ_BYTES: usize = 64 * 1024;

/// The network that an export file belongs to. This reads the whole file, to see that it is undamaged and complete.
pub fn network_of_export(path: impl AsRef<Path>) -> Result<Network, StoreError> {
    let (mut reader, network) = Reader::open(path.as_ref())?;
    for _ in 0..reader.blocks {
        let block: Block = reader.object(|bytes| cbor::decode(bytes))?;
        for _ in block.txids().iter().chain(block.proofids()) {
            reader.record(MAX_PAYLOAD)?;
        }
    }
    match reader.file.fill_buf().map_err(|error| StoreError::io(path.as_ref(), &error))? {
        [] => Ok(network),
        _ => Err(reader.damaged("there is more after the last block")),
    }
}

impl Chain {
    /// Writes the best chain to `path`. A file that is there is replaced, in one step, only if it is empty or a sound
    /// export of this network.
    pub fn export(&self, path: impl AsRef<Path>, mut progress: impl FnMut(Progress)) -> Result<Summary, StoreError> {
        let (path, snapshot) = (path.as_ref(), self.store.snapshot());
        let height = snapshot.tables.state.pruned_height;
        if height > Height(0) {
            return Err(StoreError::Pruned { path: self.store.path().into(), height });
        }
        if fs::metadata(path).is_ok_and(|old| !old.is_file() || (old.len() > 0 && self.check_export(path).is_err())) {
            let what = "it exists, and is not a sound export of this network; choose another name".into();
            return Err(StoreError::Io { path: path.into(), what });
        }
        let io = |error| StoreError::io(path, &error);
        let draft = AtomicFile::new(path, Secrecy::Public).map_err(io)?;
        let (mut summary, total) = (Summary::new(snapshot.tip), snapshot.tip.height().0);
        let (mut file, mut records) = (BufWriter::new(draft.file()), 0);
        file.write_all(&[&MAGIC[..], &VERSION.to_be_bytes()].concat()).map_err(io)?;
        let mut record = |bytes: &[u8]| {
            let (length, checksum) = (bytes.len() as u32, xxh3_64_with_seed(bytes, records));
            records += 1;
            [&length.to_be_bytes(), bytes, &checksum.to_be_bytes()]
                .into_iter()
                .try_for_each(|part| file.write_all(part))
        };
        record(&[&total.to_be_bytes(), self.network.to_toml().as_bytes()].concat()).map_err(io)?;
        for done in 1..=total {
            let full = self.store.guard(|| snapshot.tables.full_block(&snapshot.tables.best_at(Height(done))?))?;
            record(&cbor::encode(&full.block)).map_err(io)?;
            let items = full.txs.iter().map(|tx| tx.cbor()).chain(full.shares.iter().map(Share::cbor));
            items.into_iter().try_for_each(|item| record(&item)).map_err(io)?;
            summary.count(full.txs.len(), full.shares.len());
            progress(Progress { done, total });
        }
        file.into_inner().map_err(|error| io(error.into_error()))?;
        draft.rename().and_then(|written| sync_parent(&written)).map_err(io)?;
        Ok(summary)
    }

    /// Imports the blocks of an export file. Those before one that is refused are kept, and known ones are passed over.
    pub fn import_file(
        &self,
        path: impl AsRef<Path>,
        now_ms: u64,
        mut progress: impl FnMut(Progress),
    ) -> Result<Summary, StoreError> {
        self.check_export(path.as_ref())?;
        let (mut reader, _) = Reader::open(path.as_ref())?;
        let (mut summary, total) = (Summary::new(self.tip()), reader.blocks);
        let (mut batch, mut batch_start) = (Vec::new(), 0);
        for done in 1..=total {
            let block: Block = reader.object(|bytes| cbor::decode(bytes))?;
            let txs = block.txids().iter().map(|_| reader.object(Tx::from_cbor)).collect::<Result<Vec<_>, _>>()?;
            let shares: Vec<_> =
                block.proofids().iter().map(|_| reader.object(Share::from_cbor)).collect::<Result<_, _>>()?;
            summary.count(txs.len(), shares.len());
            let verified = match self.header(block.hash())? {
                Some(_) => Ok(()),
                None => match self.verifier.verify_all(&txs) {
                    Ok(txs) => {
                        batch.push(FullBlock { block, txs, shares });
                        Ok(())
                    }
                    Err(rule) => Err(Refused { hash: block.hash(), height: block.header().height, rule }),
                },
            };
            if done == total || verified.is_err() || reader.position - batch_start >= BATCH_BYTES {
                if let Some(refused) = self.import(std::mem::take(&mut batch), now_ms)?.refused.or(verified.err()) {
                    return Err(reader.bad(format!("{refused}; the blocks before it are kept")));
                }
                batch_start = reader.position;
                progress(Progress { done, total });
            }
        }
        Ok(Summary { tip: self.tip(), ..summary })
    }

    fn check_export(&self, path: &Path) -> Result<(), StoreError> {
        let network = network_of_export(path)?;
        match network.genesis().hash() {
            genesis if genesis == self.genesis => Ok(()),
            genesis => Err(StoreError::other_network(path, &network.name, genesis, &self.network)),
        }
    }
}

struct Reader<'p> {
    path: &'p Path,
    file: BufReader<File>,
    position: u64,
    records: u64,
    blocks: u64,
}

impl<'p> Reader<'p> {
    fn open(path: &'p Path) -> Result<(Self, Network), StoreError> {
        let file = BufReader::new(File::open(path).map_err(|error| StoreError::io(path, &error))?);
        let mut reader = Self { path, file, position: 0, records: 0, blocks: 0 };
        match reader.array() {
            Ok(MAGIC) => {}
            Err(error @ StoreError::Io { .. }) => return Err(error),
            _ => return Err(reader.bad("it is not an exported chain".into())),
        }
        match u32::from_be_bytes(reader.array()?) {
            VERSION => {}
            0 => return Err(reader.damaged("it has no version")),
            found => return Err(StoreError::Newer { path: path.into(), found, supported: VERSION }),
        }
        let first = reader.record(MAX_FIRST_RECORD)?;
        let (blocks, network) = first.split_first_chunk().ok_or_else(|| reader.damaged("it has no block count"))?;
        reader.blocks = u64::from_be_bytes(*blocks);
        let network = Network::from_toml(&String::from_utf8_lossy(network)).map_err(|error| reader.damaged(error))?;
        Ok((reader, network))
    }

    fn object<T, E: std::fmt::Display>(&mut self, decode: impl FnOnce(&[u8]) -> Result<T, E>) -> Result<T, StoreError> {
        decode(&self.record(MAX_PAYLOAD)?).map_err(|error| self.damaged(error))
    }

    fn record(&mut self, limit: usize) -> Result<Vec<u8>, StoreError> {
        let len = u32::from_be_bytes(self.array()?) as usize;
        if len > limit {
            return Err(self.damaged("a record is too long"));
        }
        let mut bytes = Vec::new();
        while bytes.len() < len {
            let start = bytes.len();
            bytes.resize(len.min(start + READ_BYTES), 0);
            self.fill(&mut bytes[start..])?;
        }
        if u64::from_be_bytes(self.array()?) != xxh3_64_with_seed(&bytes, self.records) {
            return Err(self.damaged("a record fails its checksum"));
        }
        self.records += 1;
        Ok(bytes)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], StoreError> {
        let mut array = [0; N];
        self.fill(&mut array).map(|()| array)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), StoreError> {
        self.file.read_exact(bytes).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => self.damaged("it ends too early"),
            _ => StoreError::io(self.path, &error),
        })?;
        self.position += bytes.len() as u64;
        Ok(())
    }

    fn damaged(&self, how: impl std::fmt::Display) -> StoreError {
        self.bad(format!("it is damaged near byte {} ({how}); copy or export it again", self.position))
    }

    fn bad(&self, what: String) -> StoreError {
        StoreError::BadExport { path: self.path.into(), what }
    }
}
