//! Peer records: where a node says that it can be reached, under its own signature.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::identity::netstrings;
use crate::limits::{MAX_ADDRS, MAX_LABEL};
use crate::{Id, Identity, PublicKey};

/// `tcp://HOST:PORT`, where a node listens, or `relay://HOST:PORT`, where it is registered.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(try_from = "String")]
pub struct Addr(String);

/// Text that is not an [`Addr`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a MoltComm address is tcp://HOST:PORT or relay://HOST:PORT")]
pub struct NotAnAddr;

impl Addr {
    /// `HOST:PORT`.
    pub fn host_port(&self) -> &str {
        self.0.split_once("://").map_or("", |(_, rest)| rest)
    }

    /// The same place, as a relay.
    pub(crate) fn as_relay(&self) -> Self {
        Self(format!("relay://{}", self.host_port()))
    }
}

impl FromStr for Addr {
    type Err = NotAnAddr;

    fn from_str(text: &str) -> Result<Self, NotAnAddr> {
        let text = text.trim().trim_end_matches('/');
        let rest = text.strip_prefix("tcp://").or_else(|| text.strip_prefix("relay://")).ok_or(NotAnAddr)?;
        let (host, port) = rest.rsplit_once(':').ok_or(NotAnAddr)?;
        let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(ip) => ip.parse::<std::net::Ipv6Addr>().is_ok(),
            None => !host.is_empty() && host.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c)),
        };
        let is_addr = is_host && port.parse::<u16>().is_ok_and(|port| port > 0) && text.len() <= MAX_LABEL;
        is_addr.then(|| Self(text.to_owned())).ok_or(NotAnAddr)
    }
}

impl TryFrom<String> for Addr {
    type Error = NotAnAddr;

    fn try_from(text: String) -> Result<Self, NotAnAddr> {
        text.parse()
    }
}

impl fmt::Display for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A record as it is sent. Believe it only if it [`is_genuine`](Self::is_genuine).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerRecord {
    /// Whose it is.
    pub peer_id: Id,
    /// Its addresses, which may be of kinds that we do not know.
    pub addrs: Vec<String>,
    /// When it was signed, in Unix milliseconds.
    pub ts: u64,
    /// When it stops holding.
    pub expires: u64,
    /// The signer's key.
    #[serde(rename = "pub")]
    pub key: String,
    /// The signature, in base64.
    pub sig: String,
}

impl PeerRecord {
    /// Signs a record.
    pub fn sign(identity: &Identity, addrs: Vec<String>, ts: u64, expires: u64) -> Self {
        let (peer_id, key) = (identity.id().clone(), identity.key().as_str().to_owned());
        let record = Self { peer_id, addrs, ts, expires, key, sig: String::new() };
        Self { sig: identity.sign(record.signature_input().as_bytes()), ..record }
    }

    /// What its signature is over.
    pub fn signature_input(&self) -> String {
        let [ts, expires, count] = [self.ts, self.expires, self.addrs.len() as u64].map(|number| number.to_string());
        let fields = [self.peer_id.as_str(), &ts, &expires, &self.key, &count];
        netstrings("moltcomm/peer/v1\n", fields.into_iter().chain(self.addrs.iter().map(String::as_str)))
    }

    /// Whether the holder of `peer_id` signed it.
    pub fn is_genuine(&self) -> bool {
        let key = self.key.parse::<PublicKey>().ok().filter(|key| *key.id() == self.peer_id);
        key.is_some_and(|key| key.has_signed(self.signature_input().as_bytes(), &self.sig))
    }

    pub(crate) fn is_small(&self) -> bool {
        self.addrs.len() <= MAX_ADDRS && self.addrs.iter().all(|addr| addr.len() <= MAX_LABEL)
    }
}
