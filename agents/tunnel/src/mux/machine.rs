//! One end of a session, without I/O: give it frames, and send what [`Machine::poll_transmit`] gives.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use super::frame::{Frame, HEADER, Header, Reason, SESSION};
use super::window::{ReceiveWindow, UnreadBytes};
use crate::limits::{FRAME_OVERHEAD, INITIAL_WINDOW, MAX_CONTROL, MAX_FRAME, MAX_SUBSTREAMS, MAX_WINDOW};

/// Calls of [`Machine::on_tick`] that a substream may be idle for.
pub(super) const IDLE_TICKS: u32 = 10;

/// Only one end of a session opens substreams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Role {
    Opener,
    Acceptor,
}

struct Stream {
    /// The next frame of data, after room for its header. Its credit is already spent.
    unsent: Vec<u8>,
    credit: usize,
    has_said_blocked: bool,
    /// Our user has finished writing, and the other end has.
    is_finished: bool,
    is_remote_finished: bool,
    /// The frames that follow `unsent`.
    last_frames: Vec<u8>,
    window: ReceiveWindow,
    reset: Option<Reason>,
    is_dropped: bool,
    idle_ticks: u32,
    reader: Option<Waker>,
    writer: Option<Waker>,
    watcher: Option<Waker>,
    /// What is dropped with it, such as its place in a quota.
    held: Vec<Box<dyn Send>>,
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

impl Stream {
    fn room(&self) -> usize {
        // The overhead is always kept back, since `unsent` may leave between `poll_room` and `write`.
        self.credit.saturating_sub(FRAME_OVERHEAD).min(MAX_FRAME - self.unsent.len().saturating_sub(HEADER))
    }

    fn fail(&mut self, reason: &Reason) {
        self.reset.get_or_insert_with(|| reason.clone());
        wake(&mut self.reader);
        wake(&mut self.writer);
        wake(&mut self.watcher);
    }
}

/// What waits to be sent. Frames without data go first, and then each substream has its turn.
#[derive(Default)]
struct Outbox {
    control: Vec<u8>,
    ready: VecDeque<u32>,
    driver: Option<Waker>,
}

impl Outbox {
    fn push(&mut self, id: u32, frame: Frame) {
        frame.write(id, &mut self.control);
        wake(&mut self.driver);
    }

    fn push_after_data(&mut self, id: u32, stream: &mut Stream, frame: Frame) {
        if stream.unsent.is_empty() { self.push(id, frame) } else { frame.write(id, &mut stream.last_frames) }
    }

    fn send_credit(&mut self, id: u32, stream: &mut Stream) {
        if let Some(bytes) =
            stream.window.take_credit().filter(|_| stream.reset.is_none() && !stream.is_remote_finished)
        {
            self.push(id, Frame::Credit(bytes));
        }
    }
}

/// The substreams of one session. A method's `id` must be that of one which is open and not yet released.
pub struct Machine {
    role: Role,
    last_id: u32,
    streams: HashMap<u32, Stream>,
    outbox: Outbox,
    unread: UnreadBytes,
    /// No substream will be opened any more, so the session ends with the last.
    is_draining: bool,
    closed: Option<Reason>,
}

impl Machine {
    /// A session with no substream.
    pub fn new(role: Role, unread: UnreadBytes) -> Self {
        let (streams, outbox) = Default::default();
        Self { role, last_id: SESSION, streams, outbox, unread, is_draining: false, closed: None }
    }

    /// Why the session has ended, if it has.
    pub fn closed(&self) -> Option<&Reason> {
        self.closed.as_ref()
    }

    pub(super) fn count(&self) -> usize {
        self.streams.len()
    }

    fn insert(&mut self, id: u32) {
        let stream = Stream {
            unsent: Vec::new(),
            credit: INITIAL_WINDOW,
            has_said_blocked: false,
            is_finished: false,
            is_remote_finished: false,
            last_frames: Vec::new(),
            window: ReceiveWindow::new(self.unread.clone()),
            reset: None,
            is_dropped: false,
            idle_ticks: 0,
            reader: None,
            writer: None,
            watcher: None,
            held: Vec::new(),
        };
        self.streams.insert(id, stream);
    }

    fn get(&mut self, id: u32) -> (&mut Stream, &mut Outbox) {
        (self.streams.get_mut(&id).expect("a substream stays until it is released"), &mut self.outbox)
    }

    fn too_many() -> Reason {
        Reason::new(ErrorKind::ConnectionRefused, format!("{MAX_SUBSTREAMS} connections are open, which is the limit"))
    }

    /// Opens a substream, on which data may follow at once.
    pub fn open(&mut self, head: Bytes) -> io::Result<u32> {
        if self.last_id == u32::MAX {
            self.close(Reason::new(ErrorKind::ConnectionReset, "the circuit has used up its ids"));
        }
        if let Some(reason) = self.closed.clone().or_else(|| (self.count() >= MAX_SUBSTREAMS).then(Self::too_many)) {
            return Err((&reason).into());
        }
        self.last_id += 1;
        self.insert(self.last_id);
        self.outbox.push(self.last_id, Frame::Open(head));
        Ok(self.last_id)
    }

    /// Takes a frame, and gives the head of the substream that it opens. A violation closes the session.
    pub fn on_frame(&mut self, id: u32, frame: Frame) -> Option<Bytes> {
        let violation = match (frame, self.streams.get_mut(&id).filter(|stream| stream.reset.is_none())) {
            _ if self.closed.is_some() => return None,
            _ if self.outbox.control.len() > MAX_CONTROL => "does not read",
            (Frame::Reset(reason), _) if id == SESSION => {
                self.close(reason);
                return None;
            }
            (Frame::Open(_), _) if self.role == Role::Opener || id <= self.last_id => "opened a connection out of turn",
            (Frame::Open(head), _) => {
                self.last_id = id;
                if self.count() >= MAX_SUBSTREAMS {
                    self.outbox.push(id, Frame::Reset(Self::too_many()));
                    return None;
                }
                self.insert(id);
                return Some(head);
            }
            (Frame::Data(data), Some(stream)) if stream.is_remote_finished || !stream.window.is_granted(&data) => {
                "sent more than it may"
            }
            (frame, Some(_)) => {
                self.on_substream_frame(id, frame);
                return None;
            }
            // It was under way when the substream ended.
            (_, None) => return None,
        };
        self.close(Reason::new(ErrorKind::ConnectionReset, format!("one end of the circuit {violation}")));
        None
    }

    fn on_substream_frame(&mut self, id: u32, frame: Frame) {
        let (stream, outbox) = self.get(id);
        match frame {
            Frame::Data(data) if !stream.window.has_memory_for(&data) => {
                let why = "the node holds too much for connections that are not being read";
                self.reset(id, Reason::new(ErrorKind::ConnectionReset, why));
            }
            Frame::Data(data) if !data.is_empty() => {
                stream.idle_ticks = 0;
                stream.window.push(data);
                wake(&mut stream.reader);
            }
            Frame::Credit(bytes) => {
                (stream.credit, stream.has_said_blocked) =
                    (stream.credit.saturating_add(bytes as usize).min(MAX_WINDOW), false);
                wake(&mut stream.writer);
            }
            Frame::Blocked => {
                stream.window.was_blocked = true;
                outbox.send_credit(id, stream);
            }
            Frame::Finish => {
                stream.is_remote_finished = true;
                wake(&mut stream.reader);
            }
            Frame::Reset(reason) => stream.fail(&reason),
            Frame::Open(_) | Frame::Data(_) => {}
        }
    }

    /// The next bytes to send, or `None` once the session has ended.
    pub fn poll_transmit(&mut self, cx: &mut Context<'_>) -> Poll<Option<Vec<u8>>> {
        if !self.outbox.control.is_empty() {
            return Poll::Ready(Some(std::mem::take(&mut self.outbox.control)));
        }
        if let Some(id) = self.outbox.ready.pop_front() {
            let (stream, _) = self.get(id);
            let mut frame = std::mem::take(&mut stream.unsent);
            let header = Header { kind: Header::DATA, id, length: frame.len() - HEADER };
            frame[..HEADER].copy_from_slice(&header.to_bytes());
            frame.append(&mut stream.last_frames);
            wake(&mut stream.writer);
            if stream.is_dropped {
                self.streams.remove(&id);
            }
            return Poll::Ready(Some(frame));
        }
        if self.closed.is_some() || (self.is_draining && self.streams.is_empty()) {
            return Poll::Ready(None);
        }
        self.outbox.driver = Some(cx.waker().clone());
        Poll::Pending
    }

    /// How many bytes [`Machine::write`] takes now. It always leaves the waker, for a reset to wake.
    pub fn poll_room(&mut self, id: u32, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let (stream, outbox) = self.get(id);
        if let Some(reason) = &stream.reset {
            return Poll::Ready(Err(reason.into()));
        }
        if stream.is_finished {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        stream.writer = Some(cx.waker().clone());
        if stream.room() > 0 {
            return Poll::Ready(Ok(stream.room()));
        }
        if stream.unsent.is_empty() && !std::mem::replace(&mut stream.has_said_blocked, true) {
            outbox.push(id, Frame::Blocked);
        }
        Poll::Pending
    }

    /// Takes as much of `data` as there is room for, and says how much. That is no less than `poll_room` said.
    pub fn write(&mut self, id: u32, data: &[u8]) -> usize {
        let (stream, outbox) = self.get(id);
        if stream.reset.is_some() {
            return data.len();
        }
        let data = &data[..data.len().min(stream.room())];
        if stream.unsent.is_empty() && !data.is_empty() {
            stream.unsent.reserve_exact(HEADER + data.len());
            stream.unsent.resize(HEADER, 0);
            stream.credit -= FRAME_OVERHEAD;
            outbox.ready.push_back(id);
            wake(&mut outbox.driver);
        }
        stream.unsent.extend_from_slice(data);
        (stream.credit, stream.idle_ticks) = (stream.credit - data.len(), 0);
        data.len()
    }

    /// The next bytes, or `None` at the end. What came before a reset is read before its error.
    pub fn poll_read(&mut self, id: u32, cx: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        let (stream, outbox) = self.get(id);
        if let Some(data) = stream.window.pop() {
            outbox.send_credit(id, stream);
            return Poll::Ready(Ok(Some(data)));
        }
        match &stream.reset {
            _ if stream.is_remote_finished => Poll::Ready(Ok(None)),
            Some(reason) => Poll::Ready(Err(reason.into())),
            None => {
                stream.reader = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    /// Ends our direction, after what was written.
    pub fn finish(&mut self, id: u32) {
        let (stream, outbox) = self.get(id);
        if stream.reset.is_none() && !std::mem::replace(&mut stream.is_finished, true) {
            outbox.push_after_data(id, stream, Frame::Finish);
        }
    }

    pub(super) fn hold(&mut self, id: u32, guard: Box<dyn Send>) {
        self.get(id).0.held.push(guard);
    }

    /// Waits for a reset, or with `only_cut` for one that has come before the other end's finish.
    pub(super) fn poll_reset(&mut self, id: u32, only_cut: bool, cx: &mut Context<'_>) -> Poll<io::Error> {
        let Some(stream) = self.streams.get_mut(&id) else { return Poll::Pending };
        stream.watcher = Some(cx.waker().clone());
        let reason = stream.reset.as_ref().filter(|_| !(only_cut && stream.is_remote_finished));
        reason.map_or(Poll::Pending, |reason| Poll::Ready(reason.into()))
    }

    pub(super) fn check(&mut self, id: u32) -> io::Result<()> {
        self.get(id).0.reset.as_ref().map_or(Ok(()), |reason| Err(reason.into()))
    }

    /// Ends both directions, after what was written. It does nothing once the substream is released.
    pub fn reset(&mut self, id: u32, reason: Reason) {
        if let Some(stream) = self.streams.get_mut(&id).filter(|stream| stream.reset.is_none()) {
            stream.window.clear();
            stream.fail(&reason);
            if !(std::mem::take(&mut stream.is_remote_finished) && stream.is_finished) {
                self.outbox.push_after_data(id, stream, Frame::Reset(reason));
            }
        }
    }

    /// Forgets a substream, once what was written is sent. Unless both directions have ended, it is reset.
    pub fn release(&mut self, id: u32) {
        let kind = if self.get(id).0.is_finished { ErrorKind::BrokenPipe } else { ErrorKind::ConnectionReset };
        self.reset(id, Reason::new(kind, "the other end has closed the connection"));
        let (stream, outbox) = self.get(id);
        stream.window.clear();
        stream.is_dropped = true;
        wake(&mut outbox.driver);
        if stream.unsent.is_empty() {
            self.streams.remove(&id);
        }
    }

    /// Resets the substreams that have carried nothing for [`IDLE_TICKS`].
    pub(super) fn on_tick(&mut self, why: &Reason) {
        self.streams.values_mut().for_each(|stream| stream.idle_ticks += 1);
        let idle = self.streams.iter().filter(|(_, stream)| stream.idle_ticks > IDLE_TICKS).map(|(&id, _)| id);
        for id in Vec::from_iter(idle) {
            self.reset(id, why.clone());
        }
    }

    pub(super) fn drain(&mut self) {
        self.is_draining = true;
        wake(&mut self.outbox.driver);
    }

    /// Drops what has arrived and is unread, once the session is closed.
    pub(super) fn discard_unread(&mut self) {
        for stream in self.streams.values_mut() {
            stream.is_remote_finished = false;
            stream.window.clear();
            wake(&mut stream.watcher);
        }
    }

    /// Ends the session and each of its substreams. What has not been sent is dropped.
    pub fn close(&mut self, reason: Reason) {
        if self.closed.is_some() {
            return;
        }
        self.streams.retain(|_, stream| !stream.is_dropped);
        for stream in self.streams.values_mut() {
            stream.unsent = Vec::new();
            stream.fail(&reason);
        }
        self.outbox.ready.clear();
        self.outbox.push(SESSION, Frame::Reset(reason.clone()));
        self.closed = Some(reason);
    }
}
