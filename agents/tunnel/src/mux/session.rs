//! Drives a session on its byte stream.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::frame::{HEADER, Header, Reason};
use super::machine::{IDLE_TICKS, Machine, Role};
use super::substream::Substream;
use super::window::UnreadBytes;
use crate::limits::{CLOSE_TIMEOUT, MAX_FRAME};

/// Small frames are read together. A longer payload is read straight into its own buffer.
const READ_AHEAD: usize = 2 << 10;

/// The handle of a session. Once it is dropped, the session ends with its last substream.
pub struct Session {
    machine: Arc<Mutex<Machine>>,
    /// The driver holds the receiver.
    closing: watch::Sender<()>,
}

/// What must be run for a session to work. Dropping it ends the session.
pub struct Driver {
    machine: Arc<Mutex<Machine>>,
    closing: watch::Receiver<()>,
}

impl Session {
    /// A session whose unread bytes count in `unread`.
    pub fn new(role: Role, unread: UnreadBytes) -> (Self, Driver) {
        let (machine, (closing, closed)) = (Arc::new(Mutex::new(Machine::new(role, unread))), watch::channel(()));
        (Self { machine: machine.clone(), closing }, Driver { machine, closing: closed })
    }

    /// Opens a substream, whose acceptor is given `head`.
    pub fn open(&self, head: impl Into<Bytes>) -> io::Result<Substream> {
        let id = self.machine.lock().open(head.into())?;
        Ok(Substream::new(self.machine.clone(), id))
    }

    /// The substreams that are open.
    pub fn count(&self) -> usize {
        self.machine.lock().count()
    }

    /// Ends it at once, and tells the other end why. What is unsent or unread is dropped.
    pub fn close(&self, why: &io::Error) {
        self.closer()(why);
    }

    /// A way to close it that does not keep it open.
    pub fn closer(&self) -> impl Fn(&io::Error) + Send + use<> {
        let (machine, closing) = (self.machine.clone(), self.closing.clone());
        move |why| {
            let mut machine = machine.lock();
            machine.close(why.into());
            machine.discard_unread();
            closing.send_replace(());
        }
    }

    /// Whether it has ended.
    pub fn is_closed(&self) -> bool {
        self.machine.lock().closed().is_some()
    }

    /// Waits until its driver has ended.
    pub async fn closed(&self) {
        self.closing.closed().await;
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.machine.lock().drain();
    }
}

impl Driver {
    /// Runs the session to its end, and says why it ended. `accept` is given each new substream with its head.
    /// One that carries nothing for `idle` is reset.
    pub async fn run(
        mut self,
        io: impl AsyncRead + AsyncWrite,
        idle: Duration,
        accept: impl FnMut(Bytes, Substream),
    ) -> io::Error {
        let ((reader, mut writer), machine) = (tokio::io::split(io), &self.machine);
        let mut reading = pin!(read(reader, machine, accept));
        let writing = async {
            while let Some(bytes) = poll_fn(|cx| machine.lock().poll_transmit(cx)).await {
                writer.write_all(&bytes).await?;
            }
            writer.shutdown().await
        };
        let ticking = async {
            let why = Reason::new(ErrorKind::TimedOut, format!("the connection was idle for {} s", idle.as_secs()));
            loop {
                tokio::select! {
                    () = sleep(idle / IDLE_TICKS) => machine.lock().on_tick(&why),
                    Ok(()) = self.closing.changed() => return sleep(CLOSE_TIMEOUT).await,
                }
            }
        };
        let error = tokio::select! {
            biased;
            error = &mut reading => error,
            // A socket that is closed before the other end's would be reset, and lose what it has yet to send.
            _ = writing => timeout(CLOSE_TIMEOUT, reading).await.unwrap_or_else(|_| lost()),
            () = ticking => lost(),
        };
        let mut machine = machine.lock();
        machine.close((&error).into());
        machine.closed().map_or(error, Into::into)
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.machine.lock().close((&lost()).into());
    }
}

fn lost() -> io::Error {
    io::Error::new(ErrorKind::ConnectionReset, "the connection was lost")
}

async fn read(
    reader: impl AsyncRead + Unpin,
    machine: &Arc<Mutex<Machine>>,
    mut accept: impl FnMut(Bytes, Substream),
) -> io::Error {
    let mut reader = BufReader::with_capacity(READ_AHEAD, reader);
    loop {
        let (header, payload) = match read_frame(&mut reader).await {
            Ok(frame) => frame,
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return lost(),
            Err(error) => return error,
        };
        let Some(frame) = header.with(payload) else { continue };
        let head = {
            let mut machine = machine.lock();
            let (was_open, head) = (machine.closed().is_none(), machine.on_frame(header.id, frame));
            if was_open && machine.closed().is_some() {
                return lost();
            }
            head
        };
        if let Some(head) = head {
            accept(head, Substream::new(machine.clone(), header.id));
        }
    }
}

async fn read_frame(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<(Header, Bytes)> {
    let mut header = [0; HEADER];
    reader.read_exact(&mut header).await?;
    let header = Header::read(header);
    if header.length > MAX_FRAME {
        return Err(io::Error::new(ErrorKind::ConnectionReset, "the other end has sent a frame that is too long"));
    }
    let mut payload = Vec::with_capacity(header.length).limit(header.length);
    while payload.has_remaining_mut() {
        if reader.read_buf(&mut payload).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    Ok((header, payload.into_inner().into()))
}
