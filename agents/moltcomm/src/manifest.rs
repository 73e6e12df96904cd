//! Bootstrap manifests: lists of relays, believed only under a pinned key and until they expire.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::limits::CLOCK_SLACK;
use crate::{Addr, Id, Identity, PublicKey, millis};

const DOMAIN: &[u8] = b"moltcomm/bootstrap-manifest/v1\n";
const VERSION: u64 = 1;

/// A relay at which agents register.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Relay {
    /// Where it listens. The addresses are tried in turn.
    pub addrs: Vec<Addr>,
    /// The id that it must answer with, if that is known.
    pub id: Option<Id>,
}

/// Why a manifest is not believed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ManifestError {
    #[error("no pinned key has signed these exact bytes")]
    Signature,
    #[error("it is not a manifest: {0}")]
    Malformed(String),
    #[error("it has version {0}, and only {VERSION} is known")]
    Version(u64),
    #[error("it has expired; get a newer one")]
    Expired,
    #[error("it is dated in the future; check this machine's clock")]
    Early,
    #[error("the `node_id` of relay number {0} is not that of its `pub`")]
    RelayKey(usize),
}

#[derive(Serialize, Deserialize)]
struct Entry {
    node_id: Id,
    #[serde(rename = "pub")]
    key: String,
    addrs: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_ts: Option<u64>,
}

/// A signed list of relays.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    v: u64,
    generated_ts: u64,
    expires_ts: u64,
    relays: Vec<Entry>,
}

impl Manifest {
    /// A manifest of these relays, which holds between two Unix times in milliseconds.
    pub fn new(relays: &[(PublicKey, Addr)], generated_ts: u64, expires_ts: u64) -> Self {
        let entry = |(key, addr): &(PublicKey, Addr)| Entry {
            node_id: key.id().clone(),
            key: key.as_str().to_owned(),
            addrs: vec![addr.to_string()],
            expires_ts: None,
        };
        Self { v: VERSION, generated_ts, expires_ts, relays: relays.iter().map(entry).collect() }
    }

    /// The signature that goes beside a manifest's `file`.
    pub fn sign(file: &[u8], signer: &Identity) -> String {
        signer.sign(&signature_input(file))
    }

    /// Reads a manifest, if one of the `pinned` keys has signed it and it holds now.
    pub fn verify(file: &[u8], signature: &str, pinned: &[PublicKey], now_ms: u64) -> Result<Self, ManifestError> {
        #[derive(Deserialize)]
        struct Versioned {
            v: u64,
        }
        let (input, signature) = (signature_input(file), String::from_iter(signature.split_whitespace()));
        if !pinned.iter().any(|key| key.has_signed(&input, &signature)) {
            return Err(ManifestError::Signature);
        }
        let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
        let malformed = |error: serde_json::Error| ManifestError::Malformed(error.to_string());
        let manifest: Self = match serde_json::from_slice(file).map_err(malformed)? {
            Versioned { v: VERSION } => serde_json::from_slice(file).map_err(malformed)?,
            Versioned { v } => return Err(ManifestError::Version(v)),
        };
        let is_sound = |entry: &Entry| entry.key.parse().is_ok_and(|key: PublicKey| *key.id() == entry.node_id);
        match manifest.relays.iter().position(|entry| !is_sound(entry)) {
            Some(place) => Err(ManifestError::RelayKey(place + 1)),
            None if manifest.expires_ts <= now_ms => Err(ManifestError::Expired),
            None if manifest.generated_ts > now_ms.saturating_add(millis(CLOCK_SLACK)) => Err(ManifestError::Early),
            None => Ok(manifest),
        }
    }

    /// When it was made, in Unix milliseconds.
    pub fn generated_ts(&self) -> u64 {
        self.generated_ts
    }

    /// Its relays that have not expired, and have an address that we can dial.
    pub fn relays(&self, now_ms: u64) -> Vec<Relay> {
        let holds = |entry: &&Entry| now_ms < self.expires_ts.min(entry.expires_ts.unwrap_or(u64::MAX));
        let relay = |entry: &Entry| Relay {
            addrs: entry.addrs.iter().filter_map(|addr| addr.parse().ok()).collect(),
            id: Some(entry.node_id.clone()),
        };
        self.relays.iter().filter(holds).map(relay).filter(|relay| !relay.addrs.is_empty()).collect()
    }
}

fn signature_input(file: &[u8]) -> Vec<u8> {
    [DOMAIN, &Sha256::digest(file)].concat()
}
