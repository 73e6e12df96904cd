//! A substream for a thread that also waits for the disk.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use animesh_guard::printable;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Handle;

use crate::mux::{Resetter, Substream};

/// Bytes that are read from a file at once.
pub(super) const CHUNK: usize = 256 << 10;
/// What the receiver says: that it has all, or that the lengths of what it holds follow.
pub(super) const DONE: u8 = 0;
pub(super) const HELD: u8 = 1;

pub(super) struct Blocking(Substream, Handle);

/// Ends the thread's work when the future that waits for it is dropped.
struct Interrupt(Resetter);

impl Drop for Interrupt {
    fn drop(&mut self) {
        self.0.reset(&io::Error::new(ErrorKind::ConnectionReset, "the other side has stopped"));
    }
}

/// Runs `job` on a thread. The other side is told of its error.
pub(super) async fn run<T: Send + 'static>(
    substream: Substream,
    job: impl FnOnce(&mut Blocking) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (_interrupt, mut stream) = (Interrupt(substream.resetter()), Blocking(substream, Handle::current()));
    tokio::task::spawn_blocking(move || job(&mut stream).inspect_err(|why| stream.0.reset(why))).await?
}

/// A final error about a file.
pub(super) fn cannot(action: &str, path: impl AsRef<Path>) -> impl Fn(io::Error) -> io::Error {
    move |why| io::Error::other(format!("cannot {action} {}: {why}", printable(&path.as_ref().to_string_lossy())))
}

/// The same for the receiver's disk. It names no path of the receiver's, since the sender reads it too.
pub(super) fn cannot_store(name: &str) -> impl Fn(io::Error) -> io::Error {
    move |why| {
        io::Error::other(format!("the receiver cannot store {name:?}: {why}; once it can, sending it again resumes it"))
    }
}

pub(super) fn read_array<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes).map(|()| bytes)
}

impl Blocking {
    pub(super) fn substream(&self) -> &Substream {
        &self.0
    }

    /// Gives `each` the next `length` bytes of `file`, a piece at a time. It stops if the substream is reset.
    pub(super) fn read_file(
        &mut self,
        (mut file, name): (&File, &str),
        mut length: u64,
        mut each: impl FnMut(&mut Self, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; length.min(CHUNK as u64) as usize];
        while length > 0 {
            self.0.check()?;
            let piece = &mut buffer[..length.min(CHUNK as u64) as usize];
            file.read_exact(piece).map_err(|why| match why.kind() {
                ErrorKind::UnexpectedEof => changed(name),
                _ => cannot("read", name)(why),
            })?;
            each(self, piece)?;
            length -= piece.len() as u64;
        }
        Ok(())
    }
}

pub(super) fn changed(name: &str) -> io::Error {
    io::Error::other(format!("{name:?} has changed while it was being sent; send it again"))
}

impl Read for Blocking {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.block_on(self.0.read(buffer))
    }
}

impl Write for Blocking {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.1.block_on(self.0.write(data))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
