//! The pipes of a running handler. A thread serves each, so that none of them can block another.

use std::io::{self, Read, Write};
use std::thread;

use animesh_guard::printable;
use tokio::sync::mpsc;

use super::group::{Group, POLL};
use crate::codes::ErrorCode;
use crate::limits::{MAX_GIFT, MAX_REVISION};
use crate::message::Fault;

/// Bytes that a command may write: a gift, with room for JSON to be longer than MessagePack.
const MAX_OUTPUT: usize = 2 * MAX_GIFT;
/// Bytes of a command's standard error that are logged.
const MAX_LOGGED: usize = 16 << 10;

enum Written {
    Output(Vec<u8>),
    /// So many bytes of standard error.
    Stderr(usize),
}

pub(super) struct Child {
    group: Group,
    input: Option<mpsc::Sender<Vec<u8>>>,
    written: mpsc::Receiver<Written>,
    total: usize,
}

impl Child {
    pub fn new(mut group: Group) -> io::Result<Self> {
        let pipes = group.pipes();
        let ((input, mut lines), (output, written)) = (mpsc::channel(1 + MAX_REVISION as usize), mpsc::channel(4));
        let child = Self { group, input: Some(input), written, total: 0 };
        let (Some(mut stdin), Some(stdout), Some(stderr)) = pipes else { return Err(io::ErrorKind::BrokenPipe.into()) };
        let (errors, mut room) = (output.clone(), MAX_LOGGED);
        let log = move |bytes: &[u8]| {
            let shown = &bytes[..bytes.len().min(room)];
            room -= shown.len();
            String::from_utf8_lossy(shown).lines().for_each(|line| tracing::warn!("handler: {}", printable(line)));
            Written::Stderr(bytes.len())
        };
        let feed = move || std::iter::from_fn(|| lines.blocking_recv()).try_for_each(|line| stdin.write_all(&line));
        thread::Builder::new().spawn(feed)?;
        thread::Builder::new().spawn(move || drain(stdout, &output, |bytes| Written::Output(bytes.into())))?;
        thread::Builder::new().spawn(move || drain(stderr, &errors, log))?;
        Ok(child)
    }

    pub fn close_input(&mut self) {
        self.input = None;
    }

    pub fn write_line(&self, value: &impl serde::Serialize) {
        if let (Some(input), Ok(mut line)) = (&self.input, serde_json::to_vec(value)) {
            line.push(b'\n');
            _ = input.try_send(line);
        }
    }

    /// More of its output, or `None` at the end. Children that it leaves behind do not hold the end off.
    pub async fn read(&mut self) -> Result<Option<Vec<u8>>, Fault> {
        loop {
            let Ok(written) = tokio::time::timeout(POLL, self.written.recv()).await else {
                self.group.reap_if_exited();
                continue;
            };
            let (length, output) = match written {
                None => return Ok(None),
                Some(Written::Output(bytes)) => (bytes.len(), Some(bytes)),
                Some(Written::Stderr(length)) => (length, None),
            };
            self.total += length;
            if self.total > MAX_OUTPUT {
                let why = format!("the handler was ended, as it wrote more than a gift's {MAX_GIFT} bytes");
                return Err(Fault::new(ErrorCode::MessageTooLarge, why));
            }
            if output.is_some() {
                return Ok(output);
            }
        }
    }

    pub async fn read_line(&mut self, unread: &mut Vec<u8>) -> Result<Option<Vec<u8>>, Fault> {
        let mut searched = 0;
        loop {
            if let Some(end) = unread[searched..].iter().position(|&byte| byte == b'\n') {
                let rest = unread.split_off(searched + end + 1);
                return Ok(Some(std::mem::replace(unread, rest)));
            }
            searched = unread.len();
            match self.read().await? {
                Some(more) => unread.extend(more),
                None => return Ok(Some(std::mem::take(unread)).filter(|line| !line.is_empty())),
            }
        }
    }

    /// Waits for it to exit, which must be with status 0.
    pub async fn succeed(&mut self) -> Result<(), Fault> {
        while self.read().await?.is_some() {}
        let status = self.group.wait().await.map_err(|why| failed(format!("the handler ended, but {why}")))?;
        if status.success() { Ok(()) } else { Err(failed(format!("the handler failed with {status}"))) }
    }
}

pub(super) fn failed(why: impl Into<String>) -> Fault {
    Fault::new(ErrorCode::TaskFailed, why)
}

fn drain(mut pipe: impl Read, to: &mpsc::Sender<Written>, mut wrap: impl FnMut(&[u8]) -> Written) {
    let mut buffer = vec![0; 64 * 1024];
    loop {
        match pipe.read(&mut buffer) {
            Ok(length @ 1..) if to.blocking_send(wrap(&buffer[..length])).is_ok() => {}
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}
