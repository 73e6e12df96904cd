//! The receiver's side of a transfer.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::blocking::{self, Blocking, CHUNK, DONE, HELD, cannot, cannot_store, read_array};
use super::manifest::{Entry, Manifest, Transfer};
use super::staging::Staging;
use crate::limits::MAX_TRANSFERS;
use crate::mux::{Resetter, Substream};

/// A folder into which transfers are received.
pub struct Receiver {
    dir: PathBuf,
    transfers: Semaphore,
    /// By their staging folders.
    active: Mutex<HashMap<PathBuf, Weak<Resetter>>>,
}

impl Receiver {
    /// Makes the folder if it is not there.
    pub fn new(dir: &Path) -> io::Result<Arc<Self>> {
        fs::create_dir_all(dir).map_err(cannot("receive into", dir))?;
        Ok(Arc::new(Self { dir: dir.into(), transfers: Semaphore::new(MAX_TRANSFERS), active: Mutex::default() }))
    }

    /// Receives one transfer. Only the same `sender` can resume it. `progress` is told the bytes that are done, and
    /// those in all.
    pub async fn receive(
        self: &Arc<Self>,
        sender: [u8; 32],
        substream: Substream,
        mut progress: impl FnMut(u64, u64) + Send + 'static,
    ) -> io::Result<Transfer> {
        let Ok(_permit) = self.transfers.try_acquire() else {
            let why = format!("the receiver has {MAX_TRANSFERS} transfers under way, which is the limit");
            let error = io::Error::new(ErrorKind::ConnectionRefused, why);
            substream.reset(&error);
            return Err(error);
        };
        let this = self.clone();
        blocking::run(substream, move |stream| this.receive_all(stream, sender, &mut progress)).await
    }

    fn receive_all(
        &self,
        stream: &mut Blocking,
        sender: [u8; 32],
        progress: &mut dyn FnMut(u64, u64),
    ) -> io::Result<Transfer> {
        let manifest = Manifest::read(stream)?;
        let path = Staging::path(&self.dir, sender, manifest.name());
        let _active = self.supersede(&path, stream.substream());
        let staging = Staging::open(path, self.dir.join(manifest.name()), manifest.name())?;
        let mut transfer = manifest.summary(0);
        for round in 0..2 {
            let held = staging.prepare(&manifest)?;
            stream.write_all(&Vec::from_iter([HELD].into_iter().chain(held.iter().flat_map(|it| it.to_be_bytes()))))?;
            let (mut done, mut is_whole) = (held.iter().sum(), true);
            transfer.resumed = if round == 0 { done } else { transfer.resumed.min(done) };
            for (entry, held) in manifest.files().zip(held) {
                let file = staging.file(entry, held)?;
                let arrived = |bytes| {
                    done += bytes;
                    progress(done, transfer.bytes);
                };
                if !receive_file(stream, entry, &file, held, arrived)? {
                    staging.discard(entry)?;
                    is_whole = false;
                }
            }
            if is_whole {
                staging.commit(&manifest)?;
                // It has arrived, whether or not the sender hears of it. If that does, it closes the substream.
                _ = stream.write_all(&[DONE]).and_then(|()| stream.read(&mut [0]));
                return Ok(transfer);
            }
        }
        Err(io::Error::other(format!("{:?} does not match its hash", manifest.name())))
    }

    /// Ends an earlier try of the same transfer. A sender whose node was killed is back before its circuit has failed.
    fn supersede(&self, staging: &Path, substream: &Substream) -> Arc<Resetter> {
        let (ours, mut active) = (Arc::new(substream.resetter()), self.active.lock());
        active.retain(|_, transfer| transfer.strong_count() > 0);
        if let Some(earlier) = active.insert(staging.into(), Arc::downgrade(&ours)).and_then(|it| it.upgrade()) {
            earlier.reset(&io::Error::new(
                ErrorKind::ConnectionAborted,
                "a later try of the same transfer has taken over",
            ));
        }
        ours
    }
}

/// Appends the rest of a file, and says whether the whole has the sender's hash.
fn receive_file(
    stream: &mut Blocking,
    entry: &Entry,
    mut file: &File,
    held: u64,
    mut arrived: impl FnMut(u64),
) -> io::Result<bool> {
    let (name, mut hasher, mut left) = (&*entry.path, blake3::Hasher::new(), entry.size - held);
    stream.read_file((file, name), held, |_, piece| hasher.write_all(piece))?;
    let mut buffer = vec![0; left.min(CHUNK as u64) as usize];
    while left > 0 {
        let piece = &mut buffer[..left.min(CHUNK as u64) as usize];
        stream.read_exact(piece)?;
        hasher.update(piece);
        file.write_all(piece).map_err(cannot_store(name))?;
        left -= piece.len() as u64;
        arrived(piece.len() as u64);
    }
    Ok(hasher.finalize() == read_array::<32>(stream)?)
}
