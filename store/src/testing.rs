//! What a crash or a failing disk can leave of a file, for the tests of each store.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use crate::database::{Database, Options};

const PAGE: usize = 4096;
/// The flags and both commit slots of redb's header.
const HEADER: usize = 320;

/// A file in memory: what it has held after each write, the latest last.
#[derive(Clone, Debug)]
struct History(Arc<Mutex<Vec<Vec<u8>>>>);

impl History {
    fn change(&self, change: impl FnOnce(&mut Vec<u8>)) -> Result<(), BackendError> {
        let mut images = self.0.lock();
        let mut next = images[images.len() - 1].clone();
        change(&mut next);
        images.push(next);
        Ok(())
    }
}

impl StorageBackend for History {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().last().map_or(0, Vec::len) as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let images = self.0.lock();
        out.copy_from_slice(&images[images.len() - 1][offset as usize..][..out.len()]);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|bytes| bytes.resize(len as usize, 0))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        data.chunks(PAGE)
            .zip((offset as usize..).step_by(PAGE))
            .try_for_each(|(part, at)| self.change(|bytes| bytes[at..][..part.len()].copy_from_slice(part)))
    }
}

/// Every file that a kill can leave while a database of these `bytes` is opened, given to `work` and closed.
pub fn killed_at_each_write(bytes: Vec<u8>, options: Options, work: impl FnOnce(&Database)) -> Vec<Vec<u8>> {
    let history = History(Arc::new(Mutex::new(vec![bytes])));
    work(&Database::on_backend(history.clone(), Path::new("test"), options, |_| Ok(())).expect("a sound file"));
    std::mem::take(&mut history.0.lock())
}

/// Copies of a file, each with one bit flipped, one page zeroed, or its end cut off.
pub fn damaged_copies(sound: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let changed = |change: &dyn Fn(&mut Vec<u8>)| {
        let mut bytes = sound.to_vec();
        change(&mut bytes);
        bytes
    };
    let used = (0..sound.len()).step_by(PAGE).filter(|&page| sound[page..][..PAGE] != [0; PAGE]);
    let in_pages = used.clone().flat_map(|page| [0, 2, 5, 9, 40, 200, 700].map(|at| page + at));
    let bits = (0..8 * 16).chain((16..HEADER).chain(in_pages).map(|at| 8 * at + at % 7));
    let flipped = bits.map(move |bit| changed(&|bytes| bytes[bit / 8] ^= 1 << (bit % 8)));
    let lost = move |page| [changed(&|bytes| bytes[page..][..PAGE].fill(0)), changed(&|bytes| bytes.truncate(page))];
    flipped.chain(used.flat_map(lost))
}
