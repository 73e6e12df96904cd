//! The server and the client at the two ends: just enough HTTP/1.1 to pass through either kind of service.
//!
//! `POST` echoes its body, `PUT` discards it, and `GET /N` is answered with N bytes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Builder, spawn};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bench_common::quantile;
use socket2::{Domain, SockRef, Socket, Type};

use crate::process::PATIENCE;

/// More than any run carries.
pub const ENDLESS: u64 = 1 << 50;
/// The path of an endless body that its client will not read.
const STALLED: &str = "stalled";
const CHUNK: usize = 128 << 10;
static ZEROS: [u8; CHUNK] = [0; CHUNK];

pub struct Server {
    pub addr: SocketAddr,
    /// The bytes of `PUT` bodies that it has read, and of `GET` bodies that it has written.
    pub moved: Arc<AtomicU64>,
    listener: TcpListener,
}

impl Server {
    pub fn start() -> Result<Self> {
        let (listener, moved) = (TcpListener::bind("127.0.0.1:0")?, Arc::<AtomicU64>::default());
        SockRef::from(&listener).listen(4096)?;
        let server = Self { addr: listener.local_addr()?, moved: moved.clone(), listener: listener.try_clone()? };
        spawn(move || {
            while let Ok((stream, _)) = listener.accept() {
                let moved = moved.clone();
                _ = Builder::new().stack_size(256 << 10).spawn(move || serve(&stream, &moved));
            }
        });
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn serve(mut stream: &TcpStream, moved: &AtomicU64) -> Result<()> {
    stream.set_nodelay(true)?;
    let (mut reader, ok) =
        (BufReader::new(stream), |length| format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n"));
    loop {
        let (line, length) = read_head(&mut reader)?;
        if let Some((path, _)) = line.strip_prefix("GET /").and_then(|rest| rest.split_once(' ')) {
            if path == STALLED {
                SockRef::from(stream).set_send_buffer_size(32 << 10)?;
            }
            let length = path.parse().unwrap_or(ENDLESS);
            stream.write_all(ok(length).as_bytes())?;
            pour(stream, length, moved)?;
        } else if line.starts_with("PUT ") {
            drain(&mut reader, length, moved)?;
            stream.write_all(ok(0).as_bytes())?;
        } else {
            let mut answer = ok(length).into_bytes();
            reader.by_ref().take(length).read_to_end(&mut answer)?;
            stream.write_all(&answer)?;
        }
    }
}

/// The first line of a request or an answer, and the length of its body.
fn read_head(reader: &mut impl BufRead) -> Result<(String, u64)> {
    let (mut lines, mut length) = (reader.lines(), 0);
    let first = lines.next().context("the connection has closed")?.context("nothing came")?;
    loop {
        let line = lines.next().context("the head was cut short")??.to_ascii_lowercase();
        match line.strip_prefix("content-length:") {
            Some(value) => length = value.trim().parse()?,
            None if line.is_empty() => return Ok((first, length)),
            None => {}
        }
    }
}

fn pour(mut to: impl Write, mut left: u64, count: &AtomicU64) -> Result<()> {
    while left > 0 {
        let written = to.write(&ZEROS[..left.min(CHUNK as u64) as usize])? as u64;
        count.fetch_add(written, Relaxed);
        left -= written;
    }
    Ok(())
}

fn drain(from: impl Read, length: u64, count: &AtomicU64) -> Result<()> {
    let (mut body, mut buffer) = (from.take(length), vec![0; CHUNK]);
    while body.limit() > 0 {
        let read = body.read(&mut buffer).context("the body has stopped")?;
        ensure!(read > 0, "the body was cut short");
        count.fetch_add(read as u64, Relaxed);
    }
    Ok(())
}

pub struct Client {
    reader: BufReader<TcpStream>,
    host: SocketAddr,
}

impl Client {
    pub fn connect(host: SocketAddr) -> Result<Self> {
        Self::over(TcpStream::connect(host)?, host)
    }

    /// One with Ethernet's segments and a small buffer. Otherwise the kernel would hold megabytes for each that stalls,
    /// and a thousand would exhaust its memory for TCP.
    pub fn narrow(host: SocketAddr) -> Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_tcp_mss(1460)?;
        socket.set_recv_buffer_size(16 << 10)?;
        socket.connect(&host.into())?;
        Self::over(socket.into(), host)
    }

    fn over(stream: TcpStream, host: SocketAddr) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { reader: BufReader::new(stream), host })
    }

    fn send(&mut self, line: &str, length: u64, body: &[u8]) -> Result<()> {
        let head = format!("{line} HTTP/1.1\r\nhost: {}\r\ncontent-length: {length}\r\n\r\n", self.host);
        Ok(self.reader.get_ref().write_all(&[head.as_bytes(), body].concat())?)
    }

    /// Reads the head of an answer. The result is its body's length.
    fn answer(&mut self) -> Result<u64> {
        let (line, length) = read_head(&mut self.reader)?;
        ensure!(line.starts_with("HTTP/1.1 200"), "{line}: {}", String::from_utf8_lossy(self.reader.buffer()));
        Ok(length)
    }

    pub fn request(&mut self, line: &str, body: &[u8]) -> Result<Vec<u8>> {
        self.send(line, body.len() as u64, body)?;
        let mut answer = vec![0; self.answer()? as usize];
        self.reader.read_exact(&mut answer)?;
        Ok(answer)
    }

    /// The small request: 100 bytes each way.
    pub fn echo(&mut self) -> Result<()> {
        ensure!(self.request("POST /", &[7; 100])? == [7; 100], "the echo differs");
        Ok(())
    }

    /// Fetches `bytes`, and adds them to `count` as they come.
    pub fn download(&mut self, bytes: u64, count: &AtomicU64) -> Result<()> {
        self.send(&format!("GET /{bytes}"), 0, b"")?;
        self.answer()?;
        drain(&mut self.reader, bytes, count)
    }

    /// Sends until the connection ends.
    pub fn upload(&mut self) -> Result<()> {
        self.send("PUT /", ENDLESS, b"")?;
        pour(self.reader.get_ref(), ENDLESS, &AtomicU64::default())
    }
}

/// Has each client ask for an endless body, and read only its head.
pub fn stall(clients: &mut [Client]) -> Result<()> {
    clients.iter_mut().try_for_each(|client| client.send(&format!("GET /{STALLED}"), 0, b""))?;
    clients.iter_mut().try_for_each(|client| client.answer().map(drop))
}

/// The median and the p99 of the times that `action` takes, in milliseconds.
pub fn latency(times: usize, mut action: impl FnMut() -> Result<()>) -> Result<[f64; 2]> {
    let timed = |_| {
        let start = Instant::now();
        action().map(|()| start.elapsed().as_secs_f64() * 1e3)
    };
    let mut samples = (0..times).map(timed).collect::<Result<Vec<_>>>()?;
    samples.sort_by(f64::total_cmp);
    Ok([0.5, 0.99].map(|q| quantile(&samples, q)))
}
