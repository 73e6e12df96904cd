//! One plain connection, with no retries and nothing on disk.

use std::io::{self, ErrorKind};

use animesh_guard::Budget;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};

use crate::limits::MAX_FRAME;
use crate::{Body, Id, Identity, Message, PublicKey, frame, unix_ms};

/// An identity at one end of a byte stream.
pub struct Client<S> {
    identity: Identity,
    stream: BufReader<S>,
    budget: Budget,
    last_sender: Option<PublicKey>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Client<S> {
    /// Speaks as `identity` on `stream`. Nothing is sent yet.
    pub fn new(identity: Identity, stream: S) -> Self {
        Self { identity, stream: BufReader::new(stream), budget: Budget::new(MAX_FRAME, MAX_FRAME), last_sender: None }
    }

    /// Who it is.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Signs and sends a message, and returns it.
    pub async fn send(&mut self, to: Option<&Id>, body: Body) -> io::Result<Message> {
        let message = Message::new(&self.identity, to, body);
        self.send_frame(&message.to_json()).await.map(|()| message)
    }

    /// Sends `json` as it is.
    pub async fn send_frame(&mut self, json: &[u8]) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(json.len() + 4);
        frame::append(json, &mut bytes);
        self.stream.write_all(&bytes).await?;
        self.stream.flush().await
    }

    /// The next message. One that does not verify is [`ErrorKind::InvalidData`].
    pub async fn receive(&mut self) -> io::Result<Message> {
        let message = Message::authenticate(&self.receive_frame().await?, self.last_sender.as_ref())
            .and_then(|message| message.timely(unix_ms()))
            .map_err(|refusal| io::Error::new(ErrorKind::InvalidData, refusal))?;
        self.last_sender = Some(message.key().clone());
        Ok(message)
    }

    /// The next frame's JSON, unchecked.
    pub async fn receive_frame(&mut self) -> io::Result<Vec<u8>> {
        let length = frame::read_length(&mut self.stream).await?;
        frame::read_json(&mut self.stream, length, &self.budget, None).await
    }

    /// Says HELLO, and returns the key of whoever answers.
    pub async fn hello(&mut self) -> io::Result<PublicKey> {
        self.send(None, Body::hello(&self.identity, Vec::new())).await?;
        let answer = self.receive().await?;
        match answer.body() {
            Body::HelloAck { .. } => Ok(answer.key().clone()),
            other => Err(io::Error::other(format!("it answered HELLO with {}", other.kind()))),
        }
    }
}
