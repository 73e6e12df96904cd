//! The rendezvous's messages: MessagePack values, one after another. They are sent as `[type, map]`, and also read as
//! a map with a `type`.

use std::io;
use std::net::{IpAddr, SocketAddr};

use aws_lc_rs::hmac;
use bytes::BytesMut;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::channel::{Stream, read_more};
use crate::codes::Refusal;
use crate::key::{Fingerprint, PublicKey};
use crate::limits::{MAX_RENDEZVOUS_MESSAGE, RENDEZVOUS_TIME};
use crate::pack::{self, Bytes, Extent, payload};
use crate::tls::within;

/// The variants of [`Signal`], in the order of their numbers.
const TYPES: [&str; 7] = ["Register", "Unregister", "Connect", "Incoming", "Target", "Ack", "Error"];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Endpoint {
    pub ip: IpAddr,
    pub port: u16,
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { ip: address.ip().to_canonical(), port: address.port() }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Register {
    pub id: String,
    pub pub_ep: Option<Endpoint>,
    pub priv_ep: Option<Endpoint>,
    pub ttl: Option<u64>,
    pub key: Option<PublicKey>,
    pub proof: Option<Fingerprint>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Signal {
    Register(Register),
    Unregister { id: String },
    Connect { from: String, to: String, key: Option<PublicKey> },
    Incoming { from: String, from_ep: Endpoint },
    Target { to: String, to_ep: Endpoint, priv_ep: Option<Endpoint> },
    Ack { success: bool, expires: Option<u32>, challenge: Option<PublicKey> },
    Error { code: Refusal, msg: String },
}

impl Signal {
    pub fn refusal(code: Refusal, msg: impl Into<String>) -> Self {
        Self::Error { code, msg: msg.into() }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let tagged = payload(self);
        let (number, name) = (1..).zip(TYPES).find(|(_, name)| tagged.contains_key(*name)).expect("all are listed");
        pack::encode(&json!([number, payload(&tagged[name])]), Bytes::Bin)
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, String> {
        let (number, fields) = match pack::decode(bytes)? {
            Value::Array(mut pair) if pair.len() == 2 => (pair[0].as_u64(), pair[1].take()),
            flat => (flat["type"].as_u64(), flat),
        };
        let name = number.and_then(|number| TYPES.get(number.checked_sub(1)? as usize)).filter(|_| fields.is_object());
        let name = name.ok_or("it is not [type, map] with a type from 1 to 7")?;
        serde_json::from_value(json!({*name: fields})).map_err(|why| format!("{:.200}", why.to_string()))
    }
}

/// The answer to a challenge: an HMAC under the secret that the agent's key shares with it. It names the server's
/// certificate, so a server cannot pass another's challenge on to its own clients.
pub(super) fn proof(shared: &[u8; 32], certificate: Fingerprint, id: &str) -> Fingerprint {
    let text = [b"WishProtocol-v2.0-Register", &certificate.0[..], id.as_bytes()].concat();
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, shared), &text);
    Fingerprint(std::array::from_fn(|i| tag.as_ref()[i]))
}

/// A connection to or from a rendezvous server.
pub(super) struct Framed<S> {
    pub stream: S,
    input: BytesMut,
}

impl<S: Stream> Framed<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, input: BytesMut::new() }
    }

    pub async fn send(&mut self, signal: &Signal) -> io::Result<()> {
        let write = async {
            self.stream.write_all(&signal.encode()).await?;
            self.stream.flush().await
        };
        within(RENDEZVOUS_TIME, "room to write", write).await
    }

    /// The next message, or what is wrong with it. After bytes that have no end in sight, the error is `InvalidData`.
    /// Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> io::Result<Result<Signal, String>> {
        let invalid = |why| io::Error::new(io::ErrorKind::InvalidData, why);
        loop {
            let mut extent = Extent::default();
            let end = extent.scan(&self.input).map_err(invalid)?;
            if extent.at_least() > MAX_RENDEZVOUS_MESSAGE {
                return Err(invalid("it is too long"));
            }
            match end {
                Some(end) => return Ok(Signal::decode(&self.input.split_to(end))),
                None => read_more(&mut self.stream, &mut self.input).await?,
            }
        }
    }
}
