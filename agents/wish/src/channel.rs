//! Messages over a stream: sealed, counted, and checked for replay and for their sender's and recipient's names.
//!
//! Both sides count in one sequence, in which a gap is allowed. An ERROR or a THANK may cross the other side's message,
//! so those need only be above their sender's last.

use std::time::Duration;

use bytes::BytesMut;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use crate::codes::{ErrorCode, Stage};
use crate::dialect::Dialect;
use crate::limits::{BYTES_PER_EXTRA_SECOND as STEP, LINGER, MAX_MESSAGES, STAGE_TIME};
use crate::message::{Allowed, Fault, Message};
use crate::pack::{Payload, payload};

/// What a conversation can run over.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// Adds to `input` what has arrived. Nothing is lost if this is cancelled.
pub(crate) async fn read_more(stream: &mut impl Stream, input: &mut BytesMut) -> std::io::Result<()> {
    input.reserve(input.len().clamp(STEP / 32, STEP));
    match stream.read_buf(input).await? {
        0 => Err(std::io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(()),
    }
}

pub(crate) struct Channel<S> {
    stream: S,
    input: BytesMut,
    dialect: Dialect,
    me: String,
    peer: String,
    /// The largest message that the other side has any right to send.
    cap: usize,
    highest: u32,
    peer_counter: u32,
    /// Messages so far, both ways.
    pub count: u32,
    /// Whether an ERROR has come. It is not answered with another.
    pub has_received_error: bool,
}

impl<S: Stream> Channel<S> {
    pub fn new(stream: S, input: BytesMut, dialect: Dialect, [me, peer]: [&str; 2], cap: usize) -> Self {
        let (me, peer) = (me.into(), peer.into());
        Self { stream, input, dialect, me, peer, cap, highest: 0, peer_counter: 0, count: 0, has_received_error: false }
    }

    /// The channel of one who has read a KNOCK.
    pub fn knocked(self) -> Self {
        Self { highest: 1, peer_counter: 1, count: 1, ..self }
    }

    pub fn is_wishp(&self) -> bool {
        matches!(self.dialect, Dialect::Wishp(_))
    }

    pub fn seal(&mut self, stage: Stage, payload: Payload, allowed: impl Allowed) -> Result<Vec<u8>, Fault> {
        let (counter, from, to) = (self.highest + 1, self.me.clone(), self.peer.clone());
        let sealed =
            self.dialect.seal(Message { stage, counter, timestamp: crate::unix_now(), from, to, payload }, allowed)?;
        (self.highest, self.count) = (counter, self.count + 1);
        Ok(sealed)
    }

    /// Each [`STEP`] that the other side takes earns it another second, so a slow reader cannot make us hold a gift.
    pub async fn write(&mut self, sealed: &[u8]) -> Result<(), Fault> {
        let stalled = |_| Fault::new(ErrorCode::ConnectionLost, "the other side reads too slowly");
        let mut deadline = Instant::now() + STAGE_TIME;
        for step in sealed.chunks(STEP) {
            timeout_at(deadline, self.stream.write_all(step)).await.map_err(stalled)??;
            deadline += Duration::from_secs(1);
        }
        Ok(timeout_at(deadline, self.stream.flush()).await.map_err(stalled)??)
    }

    pub async fn send(&mut self, stage: Stage, payload: Payload) -> Result<(), Fault> {
        let sealed = self.seal(stage, payload, |_| Ok(()))?;
        self.write(&sealed).await
    }

    /// The next message, with its size. The other side's ERROR is the fault. Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> Result<(Message, usize), Fault> {
        loop {
            if let Some(opened) = self.take()? {
                return Ok(opened);
            }
            read_more(&mut self.stream, &mut self.input).await?;
        }
    }

    /// The same, if it comes within `time`. Each [`STEP`] of a long one that arrives earns it another second.
    pub async fn next_within(&mut self, awaited: Stage, time: Duration) -> Result<(Message, usize), Fault> {
        let (start, mut arrived) = (Instant::now(), 0);
        loop {
            if let Some(opened) = self.take()? {
                return Ok(opened);
            }
            let left =
                time.saturating_add(Duration::from_secs((arrived / STEP) as u64)).saturating_sub(start.elapsed());
            let before = self.input.len();
            let read = timeout(left, read_more(&mut self.stream, &mut self.input)).await;
            read.map_err(|_| Fault::timeout(awaited, time))??;
            arrived += self.input.len() - before;
        }
    }

    fn take(&mut self) -> Result<Option<(Message, usize)>, Fault> {
        let Some((message, size)) = self.dialect.open(&mut self.input, self.cap)? else { return Ok(None) };
        let (stage, counter) = (message.stage, message.counter);
        if stage == Stage::Error {
            self.has_received_error = true;
            self.highest = self.highest.max(counter.min(u32::MAX / 2));
            return Err(Fault::from_payload(message.payload));
        }
        let floor = if stage == Stage::Thank { self.peer_counter } else { self.highest };
        if counter <= floor {
            let details = json!({"expected": format!("> {floor}"), "received": counter});
            return Err(Fault::new(ErrorCode::ReplayDetected, "the message counter did not increase").with(details));
        }
        if counter > u32::MAX / 2 || (stage == Stage::Welcome && counter != 2) {
            let why = format!("the counter of a {stage} cannot be {counter}");
            return Err(Fault::new(ErrorCode::CounterMismatch, why).with(json!({"received": counter})));
        }
        (self.highest, self.peer_counter, self.count) = (self.highest.max(counter), counter, self.count + 1);
        if message.from != self.peer || message.to != self.me {
            let why = format!("a {stage} is not from {} to {}", self.peer, self.me);
            return Err(Fault::new(ErrorCode::AuthenticationFailed, why));
        }
        if self.count > MAX_MESSAGES {
            let why = format!("a conversation has up to {MAX_MESSAGES} messages");
            return Err(Fault::new(ErrorCode::ResourceExhausted, why));
        }
        Ok(Some((message, size)))
    }

    /// Prepares to speak out of turn. wishp has one key for both directions, so a message that may cross one of theirs
    /// must not share its counter, which is its nonce.
    pub fn interrupt(&mut self) {
        if self.is_wishp() {
            self.highest += MAX_MESSAGES;
        }
    }

    /// Prepares to answer the other side's next message without reading it.
    pub fn skip(&mut self) {
        self.highest += 1;
    }

    /// Tells the other side of a fault that it does not know of, if it can still hear.
    pub async fn report(&mut self, fault: &Fault) {
        if self.has_received_error || fault.code == ErrorCode::ConnectionLost {
            return;
        }
        if fault.code == ErrorCode::Timeout {
            self.interrupt();
        }
        _ = timeout(LINGER, self.send(Stage::Error, payload(fault))).await;
    }

    pub async fn thank(&mut self, words: serde_json::Value) {
        _ = timeout(LINGER, self.send(Stage::Thank, payload(words))).await;
    }

    /// Drops the keys and closes the stream, once the other side has had time to read what we sent.
    pub async fn close(self) {
        let Self { mut stream, dialect, input, .. } = self;
        drop((dialect, input));
        graceful_close(&mut stream).await;
    }
}

/// Ends our half of a stream, and gives the other side time to read what we sent.
pub(crate) async fn graceful_close(stream: &mut impl Stream) {
    _ = timeout(LINGER, async {
        stream.shutdown().await?;
        tokio::io::copy(stream, &mut tokio::io::sink()).await
    })
    .await;
}

pub(crate) fn out_of_turn(got: Stage, awaited: Stage) -> Fault {
    Fault::invalid(format!("a {got} came in place of a {awaited}")).with(json!({"expected": awaited, "received": got}))
}
