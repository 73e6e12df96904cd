//! A blob as a file named `COMMITMENT.blob`, or as its chunks in memory.
//!
//! ```text
//! "animesh blob" ‖ u16 version ‖ u16 flags ‖ u64 age ‖ u64 ns ‖ u64 size ‖ tx(32) ‖ checksum(8) ‖ leaves ‖ data
//! ```
//!
//! A file gets its name by a rename, once its head is on disk. After that, chunks are written at their offsets and the
//! part before the leaves, which lies within one sector, is written over. "Complete" is written only after a sync.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use animesh_guard::files::{self, AtomicFile, Secrecy};
use animesh_wire::limits::BLOB_CHUNK;
use animesh_wire::{BlobChunk, BlobInfo, Hash, merkle_root_of_leaves};
use parking_lot::Mutex;

use super::entry::{BlobError, BlobStatus, Entry, Result, STATUS_LEN, check_size, offset};

const MAGIC: &[u8; 12] = b"animesh blob";
const VERSION: u16 = 1;
const CHECKSUM_LEN: usize = 8;
const COMPLETE: u16 = 1;
const OWN: u16 = 2;

pub(super) enum Files {
    Dir(PathBuf),
    /// Only the chunks of each blob, by position.
    Memory(Mutex<BTreeMap<Hash, BTreeMap<usize, BlobChunk>>>),
}

impl Files {
    pub fn in_memory() -> Self {
        Self::Memory(Mutex::default())
    }

    /// Reads the head of every blob in `dir`, leaves out the damaged ones, and writes nothing.
    pub fn read(dir: &Path) -> Result<(Self, Vec<Entry>)> {
        let mut entries = Vec::new();
        for path in list(dir, ".blob")? {
            entries.extend(read_head(&path)?.filter(|entry| path == path_of(dir, &entry.commitment())));
        }
        Ok((Self::Dir(dir.to_owned()), entries))
    }

    /// Makes the folder, sets aside the blobs that [`Files::read`] left out, and deletes unfinished files.
    pub fn tidy(&self, is_held: impl Fn(&Hash) -> bool) -> Result<()> {
        let Self::Dir(dir) = self else { return Ok(()) };
        files::create_dir(dir).map_err(failed(dir))?;
        let commitment = |path: &Path| path.file_stem()?.to_str()?.parse().ok();
        for path in list(dir, ".blob")?.iter().filter(|path| commitment(path).is_some_and(|it| !is_held(&it))) {
            let aside = files::set_aside(path, &path.with_extension("damaged")).map_err(failed(path))?;
            tracing::warn!("{} is damaged, and was set aside as {}", path.display(), aside.display());
        }
        // Version 0.1.0 named its temporary files so.
        list(dir, ".new")?.iter().for_each(|draft| _ = fs::remove_file(draft));
        files::remove_temp_files(dir);
        Ok(())
    }

    /// Makes or replaces a blob's file, with all of its data or none.
    pub fn create(&self, entry: &Entry, data: &[u8]) -> Result<()> {
        let dir = match self {
            Self::Dir(dir) => dir,
            Self::Memory(blobs) => {
                let chunks =
                    data.chunks(BLOB_CHUNK).map(|data| BlobChunk::new(data.to_vec().into())).enumerate().collect();
                blobs.lock().insert(entry.commitment(), chunks);
                return Ok(());
            }
        };
        let path = path_of(dir, &entry.commitment());
        let mut head = status_bytes(entry);
        head.extend(entry.leaves.iter().flat_map(|leaf| leaf.0));
        let write = || {
            let draft = AtomicFile::new(&path, Secrecy::Public)?;
            draft.file().write_all(&head)?;
            draft.file().write_all(data)?;
            let written = draft.rename()?;
            if entry.status.own { files::sync_parent(&written) } else { Ok(()) }
        };
        write().map_err(failed(&path))
    }

    pub fn write_status(&self, entry: &Entry) -> Result<()> {
        let Self::Dir(dir) = self else { return Ok(()) };
        edit(&path_of(dir, &entry.commitment()), |file| {
            file.sync_data()?;
            file.write_all(&status_bytes(entry))
        })
    }

    pub fn write_chunk(&self, entry: &Entry, position: usize, chunk: &BlobChunk) -> Result<()> {
        match self {
            Self::Dir(dir) => edit(&path_of(dir, &entry.commitment()), |file| {
                file.seek(SeekFrom::Start(offset(entry.status.info.size, position)))?;
                file.write_all(chunk.data())
            }),
            Self::Memory(blobs) => {
                let mut blobs = blobs.lock();
                let blob = blobs.get_mut(&entry.commitment()).ok_or(BlobError::NotHeld(entry.commitment()))?;
                blob.insert(position, chunk.clone());
                Ok(())
            }
        }
    }

    /// A chunk, unless it is not there or does not match its leaf.
    pub fn read_chunk(&self, entry: &Entry, position: usize) -> Result<Option<BlobChunk>> {
        let chunk = match self {
            Self::Dir(dir) => {
                let (path, mut data) = (path_of(dir, &entry.commitment()), vec![0; entry.chunk_len(position)]);
                let read = open(&path).and_then(|mut file| {
                    file.seek(SeekFrom::Start(offset(entry.status.info.size, position)))?;
                    file.read_exact(&mut data)
                });
                unless_absent(read).map_err(failed(&path))?.map(|()| BlobChunk::new(data.into()))
            }
            Self::Memory(blobs) => blobs.lock().get(&entry.commitment()).and_then(|blob| blob.get(&position).cloned()),
        };
        Ok(chunk.filter(|chunk| entry.leaves.get(position) == Some(&chunk.leaf())))
    }

    pub fn exists(&self, commitment: &Hash) -> bool {
        match self {
            Self::Dir(dir) => path_of(dir, commitment).exists(),
            Self::Memory(blobs) => blobs.lock().contains_key(commitment),
        }
    }

    pub fn delete(&self, commitment: &Hash) -> Result<()> {
        match self {
            Self::Dir(dir) => {
                let path = path_of(dir, commitment);
                unless_absent(fs::remove_file(&path)).map_err(failed(&path))?;
            }
            Self::Memory(blobs) => drop(blobs.lock().remove(commitment)),
        }
        Ok(())
    }
}

fn path_of(dir: &Path, commitment: &Hash) -> PathBuf {
    dir.join(format!("{}.blob", commitment.to_string().trim_start_matches("0x")))
}

fn list(dir: &Path, suffix: &str) -> Result<Vec<PathBuf>> {
    files::list(dir, |name| files::is_hash_name(name, suffix)).map_err(failed(dir))
}

fn open(path: &Path) -> io::Result<File> {
    files::open(path)?.ok_or_else(|| ErrorKind::NotFound.into())
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> BlobError {
    move |cause| BlobError::Io { path: path.to_owned(), cause }
}

/// Tells bytes that are not there from a disk that cannot be read.
fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => Ok(None),
        other => other.map(Some),
    }
}

fn edit(path: &Path, edit: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
    File::options().write(true).open(path).and_then(|mut file| edit(&mut file)).map_err(failed(path))
}

fn status_bytes(entry: &Entry) -> Vec<u8> {
    let BlobStatus { info, tx, own, complete } = entry.status;
    let flags = if complete { COMPLETE } else { 0 } | if own { OWN } else { 0 };
    let mut bytes = MAGIC.to_vec();
    bytes.extend([VERSION, flags].into_iter().flat_map(u16::to_be_bytes));
    bytes.extend([entry.age, info.ns, info.size].into_iter().flat_map(u64::to_be_bytes));
    bytes.extend(tx.unwrap_or(Hash::ZERO).0);
    bytes.extend_from_slice(&Hash::of(&bytes).0[..CHECKSUM_LEN]);
    bytes
}

/// What a file says of its blob; `None` if it is damaged.
fn read_head(path: &Path) -> Result<Option<Entry>> {
    fn take<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        file.read_exact(&mut bytes).map(|()| bytes)
    }
    let mut newer = None;
    let mut read = || {
        let file = &mut io::BufReader::new(open(path)?);
        let stated = take::<STATUS_LEN>(file)?;
        let fields = &mut stated.as_slice();
        let (magic, version) = (take(fields)?, u16::from_be_bytes(take(fields)?));
        newer = Some(version).filter(|&version| magic == *MAGIC && version > VERSION);
        let flags = u16::from_be_bytes(take(fields)?);
        let [age, ns, size] = [take(fields)?, take(fields)?, take(fields)?].map(u64::from_be_bytes);
        let tx = Hash(take(fields)?);
        if magic != *MAGIC || version != VERSION || check_size(size).is_err() {
            return Ok(None);
        }
        let leaves = (0..size.div_ceil(BLOB_CHUNK as u64)).map(|_| take(file).map(Hash));
        let leaves = leaves.collect::<io::Result<Vec<_>>>()?;
        let status = BlobStatus {
            info: BlobInfo { commitment: merkle_root_of_leaves(&leaves), ns, size },
            tx: Some(tx).filter(|&tx| tx != Hash::ZERO),
            own: flags & OWN != 0,
            complete: flags & COMPLETE != 0,
        };
        Ok(Some(Entry::new(status, leaves.into(), age)).filter(|entry| status_bytes(entry) == stated))
    };
    let entry = unless_absent(read()).map_err(failed(path))?.flatten();
    newer.map_or(Ok(entry), |version| Err(BlobError::Newer { path: path.to_owned(), version }))
}
