//! One side's connection to the relay. Nothing more is read from a side until the other has taken what came before.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use animesh_guard::Permit;
use animesh_guard::websocket::{self, BINARY, CLOSE, CLOSE_BROKEN, Deframer, MAX_HEADER, PONG, Piece};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Mutex, Semaphore};

use crate::admission::AddressPermit;
use crate::limits::{MAX_RELAY_LINE, RELAY_BUFFER, SMALL_RELAY_BUFFER};

/// The most that goes into one WebSocket message. Some clients read no more than this by default.
const MAX_MESSAGE: usize = 32 << 10;

pub(super) struct Connection {
    source: Source,
    sink: Mutex<Sink>,
    _admitted: AddressPermit,
}

/// What a pair draws on and is counted by.
pub(super) struct Meter<'a> {
    pub(super) relayed: &'a AtomicU64,
    pub(super) large_buffers: &'a Semaphore,
    pub(super) permit: &'a Permit,
}

impl Meter<'_> {
    pub(super) fn count(&self, bytes: usize) {
        self.relayed.fetch_add(bytes as u64, Ordering::Relaxed);
        self.permit.renew();
    }
}

struct Source {
    stream: OwnedReadHalf,
    /// Present on a WebSocket.
    deframer: Option<Deframer>,
    is_closed: bool,
    /// Whether a frame broke the WebSocket protocol, which also closes it.
    is_broken: bool,
    /// The length of a WebSocket's first message so far, and whether that is all of it.
    first_message: (usize, bool),
    /// The payload of the last ping that has not been answered.
    ping: Option<Vec<u8>>,
}

struct Sink {
    stream: OwnedWriteHalf,
    is_websocket: bool,
    is_finished: bool,
    /// Frames that are not yet written. They are kept here so that a wait which is given up cuts none in half.
    unsent: Vec<u8>,
}

impl Connection {
    pub(super) fn plain(stream: TcpStream, admitted: AddressPermit) -> Self {
        let (reader, writer) = stream.into_split();
        let source = Source {
            stream: reader,
            deframer: None,
            is_closed: false,
            is_broken: false,
            first_message: (0, false),
            ping: None,
        };
        let sink = Sink { stream: writer, is_websocket: false, is_finished: false, unsent: Vec::new() };
        Self { source, sink: sink.into(), _admitted: admitted }
    }

    /// Sends the `answer` that opens a WebSocket, of which some frames may have come `early`, and reads the handshake
    /// line with whatever came after it. As in the Python relay, the end of the first message ends the line too.
    pub(super) async fn websocket(
        mut stream: TcpStream,
        admitted: AddressPermit,
        answer: &[u8],
        mut early: Vec<u8>,
    ) -> io::Result<(Self, Vec<u8>)> {
        stream.write_all(answer).await?;
        let mut end = Self::plain(stream, admitted);
        (end.source.deframer, end.sink.get_mut().is_websocket) = (Some(Deframer::default()), true);
        let length = end.source.unframe(&mut early);
        let (mut line, mut buffer) = (early[..length].to_vec(), vec![0; MAX_RELAY_LINE]);
        while !is_whole(&line) && !end.source.first_message.1 {
            if end.source.is_closed {
                return end.ended().await;
            }
            let length = end.source.read_once(&mut buffer, &end.sink).await?;
            line.extend(&buffer[..length]);
        }
        if let (length, true) = end.source.first_message
            && !line[..length].contains(&b'\n')
        {
            line.insert(length, b'\n');
        }
        Ok((end, line))
    }

    /// Waits for any data. The end of the connection is an error.
    pub(super) async fn await_data(&mut self) -> io::Result<()> {
        match self.source.read(&mut vec![0; MAX_RELAY_LINE], &self.sink).await? {
            0 => self.ended().await,
            _ => Ok(()),
        }
    }

    /// Answers a side that has closed before it was paired.
    async fn ended<T>(&mut self) -> io::Result<T> {
        self.sink.get_mut().finish(self.source.is_broken).await?;
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    /// Ends a connection that is not needed. A Close frame is four bytes, and it ends whether or not they fit.
    pub(super) fn close(self) {
        let sink = self.sink.into_inner();
        if sink.is_websocket && !sink.is_finished && sink.unsent.is_empty() {
            _ = sink.stream.try_write(CLOSE);
        }
    }

    /// Says `why`, and waits for the client to hang up, since closing on unread data could destroy the answer.
    pub(super) async fn refuse(mut self, why: &[u8]) -> io::Result<()> {
        self.sink.get_mut().send(why).await?;
        self.sink.get_mut().finish(false).await?;
        tokio::io::copy(&mut self.source.stream.take(RELAY_BUFFER as u64), &mut tokio::io::sink()).await.map(drop)
    }
}

pub(super) fn is_whole(line: &[u8]) -> bool {
    line.contains(&b'\n') || line.len() >= MAX_RELAY_LINE
}

/// Says `ok` to both, and relays until both directions have ended.
pub(super) async fn join(mut a: Connection, mut b: Connection, meter: &Meter<'_>) {
    if a.sink.get_mut().send(b"ok\n").await.is_ok() && b.sink.get_mut().send(b"ok\n").await.is_ok() {
        tokio::join!(forward(&mut a.source, &a.sink, &b.sink, meter), forward(&mut b.source, &b.sink, &a.sink, meter));
    }
}

/// Relays one direction, and passes its end on.
async fn forward(from: &mut Source, back: &Mutex<Sink>, to: &Mutex<Sink>, meter: &Meter<'_>) {
    _ = copy(from, back, to, meter).await;
    // A WebSocket cannot be half closed, and its answer must not wait for the other side to read.
    let answer = async {
        if from.deframer.is_some() {
            _ = back.lock().await.finish(from.is_broken).await;
        }
    };
    tokio::join!(answer, async { _ = to.lock().await.finish(false).await });
}

/// Starts with a small buffer, so that idle pairs are cheap, and takes a large one once that is filled, if one is free.
async fn copy(from: &mut Source, back: &Mutex<Sink>, to: &Mutex<Sink>, meter: &Meter<'_>) -> io::Result<()> {
    let (mut buffer, mut large) = (vec![0; SMALL_RELAY_BUFFER], None);
    loop {
        let length @ 1.. = from.read(&mut buffer, back).await? else { return Ok(()) };
        meter.count(length);
        to.lock().await.send(&buffer[..length]).await?;
        // A WebSocket's headers take some of the buffer.
        if large.is_some() || length < SMALL_RELAY_BUFFER / 2 {
            continue;
        }
        let Ok(permit) = meter.large_buffers.try_acquire() else { continue };
        large = Some(permit);
        #[cfg(target_os = "linux")]
        if from.deframer.is_none()
            && let sink = to.lock().await
            && !sink.is_websocket
            && let Ok(pipe) = super::splice::Pipe::new()
        {
            return pipe.relay(from.stream.as_ref(), sink.stream.as_ref(), |bytes| meter.count(bytes)).await;
        }
        // The other half is for its frames.
        buffer = vec![0; RELAY_BUFFER / 2];
    }
}

impl Source {
    /// Reads data, or 0 bytes at the end, and answers pings through `back`.
    async fn read(&mut self, buffer: &mut [u8], back: &Mutex<Sink>) -> io::Result<usize> {
        while !self.is_closed {
            if let length @ 1.. = self.read_once(buffer, back).await? {
                return Ok(length);
            }
        }
        Ok(0)
    }

    /// Answers a ping, or reads what has come, which may hold no data.
    async fn read_once(&mut self, buffer: &mut [u8], back: &Mutex<Sink>) -> io::Result<usize> {
        // A pong may have to wait for the other direction, which must not hold up this one.
        let length = tokio::select! {
            biased;
            mut back = back.lock(), if self.ping.is_some() => {
                websocket::write_frame(&mut back.unsent, PONG, &[&self.ping.take().unwrap_or_default()]);
                return back.flush().await.map(|()| 0);
            }
            length = self.stream.read(buffer) => length?,
        };
        self.is_closed = length == 0;
        Ok(self.unframe(&mut buffer[..length]))
    }

    /// Moves the data in `buffer` to its front, and gives its length.
    fn unframe(&mut self, buffer: &mut [u8]) -> usize {
        let Some(deframer) = &mut self.deframer else { return buffer.len() };
        let (total, mut read, mut length) = (buffer.len(), 0, 0);
        while !self.is_closed {
            let mut input = &mut buffer[read..];
            let size = match deframer.next(&mut input) {
                Ok(None) => break,
                Ok(Some(Piece::Data { bytes, is_last })) => {
                    if let (so_far, false) = self.first_message {
                        self.first_message = (so_far.saturating_add(bytes.len()), is_last);
                    }
                    bytes.len()
                }
                Ok(Some(Piece::Ping(payload))) => {
                    self.ping = Some(payload);
                    0
                }
                end @ (Ok(Some(Piece::Close)) | Err(_)) => {
                    (self.is_closed, self.is_broken) = (true, end.is_err());
                    0
                }
            };
            read = total - input.len();
            buffer.copy_within(read - size..read, length);
            length += size;
        }
        length
    }
}

impl Sink {
    async fn send(&mut self, data: &[u8]) -> io::Result<()> {
        if !self.is_websocket {
            return self.stream.write_all(data).await;
        }
        self.unsent.reserve_exact(data.len() + data.len().div_ceil(MAX_MESSAGE) * MAX_HEADER);
        data.chunks(MAX_MESSAGE).for_each(|chunk| websocket::write_frame(&mut self.unsent, BINARY, &[chunk]));
        self.flush().await
    }

    async fn flush(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            let written = self.stream.write(&self.unsent).await?;
            self.unsent.drain(..written);
        }
        Ok(())
    }

    /// `is_broken` says that this side broke the WebSocket protocol.
    async fn finish(&mut self, is_broken: bool) -> io::Result<()> {
        if self.is_websocket && !std::mem::replace(&mut self.is_finished, true) {
            self.unsent.extend_from_slice(if is_broken { CLOSE_BROKEN } else { CLOSE });
        }
        self.flush().await?;
        self.stream.shutdown().await
    }
}
