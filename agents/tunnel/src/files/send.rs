//! The sender's side of a transfer.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::blocking::{self, Blocking, DONE, HELD, cannot, changed, read_array};
use super::manifest::{Entry, Manifest, Transfer};
use crate::limits::RESUME_WAIT;
use crate::mux::Substream;

/// How long the first try is repeated, for a receiver that is just starting.
const START_WAIT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

struct Progress {
    report: Box<dyn FnMut(u64, u64) + Send>,
    /// Whether the receiver has answered on the present substream.
    is_answered: bool,
    /// Whether some try has sent its last byte, and heard nothing since.
    has_sent_all: bool,
}

/// Sends the file or folder at `path` on a substream from `connect`, and resumes on another if that is lost.
/// `progress` is told the bytes that are done, and those in all.
pub async fn send<F: Future<Output = io::Result<Substream>>>(
    path: &Path,
    mut connect: impl FnMut() -> F,
    progress: impl FnMut(u64, u64) + Send + 'static,
) -> io::Result<Transfer> {
    let root = path.to_owned();
    let listing = tokio::task::spawn_blocking(move || {
        // Only `.` and `..` have no name as they are.
        let root =
            if root.file_name().is_some() { root } else { root.canonicalize().map_err(cannot("read", &root))? };
        let name = root.file_name().and_then(|name| name.to_str());
        let name = name.ok_or_else(|| io::Error::other(format!("{} has no name in UTF-8", root.display())))?;
        io::Result::Ok(Arc::new((Manifest::of(&root, name)?, root)))
    });
    let listing = listing.await??;
    let progress =
        Arc::new(Mutex::new(Progress { report: Box::new(progress), is_answered: false, has_sent_all: false }));
    let (mut deadline, mut has_begun) = (Instant::now() + START_WAIT, false);
    loop {
        let (listing, shared) = (listing.clone(), progress.clone());
        let job = move |stream: &mut Blocking| send_all(stream, &listing.0, &listing.1, &mut shared.lock());
        let error = match async { blocking::run(connect().await?, job).await }.await {
            Err(error) if !matches!(error.kind(), ErrorKind::Other | ErrorKind::ConnectionAborted) => error,
            Err(error) if matches!(*progress.lock(), Progress { has_sent_all: true, is_answered: false, .. }) => {
                return Err(io::Error::other(format!(
                    "{error}; all of it was sent before an interruption, and may have arrived"
                )));
            }
            outcome => return outcome,
        };
        if std::mem::take(&mut progress.lock().is_answered) {
            (deadline, has_begun) = (Instant::now() + RESUME_WAIT, true);
        }
        if Instant::now() >= deadline {
            let why = format!("the transfer was interrupted, and sending it again resumes it: {error}");
            return Err(if has_begun { io::Error::new(error.kind(), why) } else { error });
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

fn send_all(stream: &mut Blocking, manifest: &Manifest, root: &Path, progress: &mut Progress) -> io::Result<Transfer> {
    manifest.write(stream)?;
    let mut transfer = manifest.summary(0);
    // The receiver asks again for what failed its hash, and then gives up.
    for round in 0..3 {
        match read_array(stream)? {
            [DONE] if round > 0 => return Ok(transfer),
            [HELD] => (progress.is_answered, progress.has_sent_all) = (true, false),
            _ => break,
        }
        let held = manifest.files().map(|entry| Ok(u64::from_be_bytes(read_array(stream)?).min(entry.size)));
        let held: Vec<u64> = held.collect::<io::Result<_>>()?;
        let mut done = held.iter().sum();
        transfer.resumed = if round == 0 { done } else { transfer.resumed.min(done) };
        (progress.report)(done, transfer.bytes);
        for (entry, held) in manifest.files().zip(held) {
            send_file(stream, entry, root, held, |bytes| {
                done += bytes;
                (progress.report)(done, transfer.bytes);
            })?;
        }
        progress.has_sent_all = true;
    }
    Err(io::Error::other("the receiver does not follow the protocol"))
}

fn send_file(
    stream: &mut Blocking,
    entry: &Entry,
    root: &Path,
    held: u64,
    mut sent: impl FnMut(u64),
) -> io::Result<()> {
    let (name, mut hasher) = (&*entry.path, blake3::Hasher::new());
    let file = File::open(entry.under(root)).map_err(cannot("read", name))?;
    let state = || file.metadata().map(|it| (it.len(), it.modified().ok())).map_err(cannot("read", name));
    let before = state()?;
    stream.read_file((&file, name), held, |_, piece| hasher.write_all(piece))?;
    stream.read_file((&file, name), entry.size - held, |stream, piece| {
        hasher.update(piece);
        stream.write_all(piece).map(|()| sent(piece.len() as u64))
    })?;
    // Files such as those in /proc have more than their length says.
    if (&file).read(&mut [0]).map_err(cannot("read", name))? > 0 || before.0 != entry.size || state()? != before {
        return Err(changed(name));
    }
    stream.write_all(hasher.finalize().as_bytes())
}
