//! Who an agent is: a whole X25519 key. The id is a name and 32 bits of that key's hash, and proves nothing alone.

use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use crate::crypto::Secret;
use crate::key::PublicKey;

const MAX_NAME: usize = 32;
/// Hex digits of the fingerprint in an id.
const SHORT: usize = 8;

/// Why an id or a key is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum IdError {
    #[error("an agent's name is 1 to {MAX_NAME} letters, digits and hyphens")]
    Name,
    #[error("the id does not end with its key's fingerprint")]
    Fingerprint,
    #[error("`public_key` is not 32 bytes of X25519 in base64")]
    Key,
}

/// Whether `text` could be an id. Such text is safe to print, and to put in a variable.
pub(crate) fn is_id(text: &str) -> bool {
    (1..=MAX_NAME + 1 + SHORT).contains(&text.len()) && text.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-')
}

/// An agent's id with the key that it fits. In JSON it is the specification's key distribution format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(into = "Distributed", try_from = "Distributed")]
pub struct Contact {
    id: String,
    key: PublicKey,
}

impl Contact {
    /// The agent of this name and key.
    pub fn named(name: &str, key: PublicKey) -> Result<Self, IdError> {
        let id = format!("{name}-{}", hex::encode(&key.fingerprint().0[..SHORT / 2]));
        if !name.is_empty() && is_id(&id) { Ok(Self { id, key }) } else { Err(IdError::Name) }
    }

    /// The agent of this id, if the key fits it.
    pub fn new(id: &str, key: PublicKey) -> Result<Self, IdError> {
        let contact = Self::named(id.rsplit_once('-').ok_or(IdError::Fingerprint)?.0, key)?;
        if contact.id == id { Ok(contact) } else { Err(IdError::Fingerprint) }
    }

    /// Its id, such as `nono-a3f28c91`.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Its id without the fingerprint.
    pub fn name(&self) -> &str {
        &self.id[..self.id.len() - SHORT - 1]
    }

    /// Its key.
    pub fn key(&self) -> PublicKey {
        self.key
    }
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
struct Distributed {
    agent_id: String,
    public_key: String,
    algorithm: Option<String>,
    fingerprint: Option<String>,
}

impl From<Contact> for Distributed {
    fn from(Contact { id, key }: Contact) -> Self {
        Self {
            agent_id: id,
            public_key: BASE64_STANDARD.encode(key.0),
            algorithm: Some("X25519".into()),
            fingerprint: Some(format!("sha256:{}", hex::encode(key.fingerprint().0))),
        }
    }
}

impl TryFrom<Distributed> for Contact {
    type Error = IdError;

    fn try_from(given: Distributed) -> Result<Self, IdError> {
        let key = BASE64_STANDARD.decode(given.public_key.trim()).ok().and_then(|key| key.try_into().ok());
        let key = key.filter(|_| given.algorithm.is_none_or(|name| name.eq_ignore_ascii_case("X25519")));
        let contact = Self::new(&given.agent_id, PublicKey(key.ok_or(IdError::Key)?))?;
        let actual = Distributed::from(contact.clone()).fingerprint;
        let fits = given.fingerprint.is_none_or(|stated| Some(stated.to_ascii_lowercase()) == actual);
        if fits { Ok(contact) } else { Err(IdError::Fingerprint) }
    }
}

/// An agent's id and secret key. Clones share the key, which is zeroed with the last of them.
#[derive(Clone)]
pub struct Identity {
    contact: Contact,
    pub(crate) secret: Arc<Secret>,
}

impl Identity {
    /// The agent of this name and X25519 secret.
    pub fn new(name: &str, secret: &[u8; 32]) -> Result<Self, IdError> {
        Self::with(name, Secret::from_bytes(secret))
    }

    /// A new agent, from the system's randomness.
    pub fn generate(name: &str) -> Result<Self, IdError> {
        Self::with(name, Secret::generate())
    }

    fn with(name: &str, secret: Secret) -> Result<Self, IdError> {
        Ok(Self { contact: Contact::named(name, secret.public)?, secret: Arc::new(secret) })
    }

    /// What others need in order to ask it or to trust it.
    pub fn contact(&self) -> &Contact {
        &self.contact
    }

    /// Its id.
    pub fn id(&self) -> &str {
        self.contact.id()
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", self.id())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_distributed_key_must_fit_its_id_and_fingerprint() {
        let [nono, other] = [1, 2].map(|seed| json!(Identity::new("no-no", &[seed; 32]).unwrap().contact()));
        assert_eq!(Contact::deserialize(&nono).unwrap().name(), "no-no");
        for field in ["agent_id", "public_key", "fingerprint"] {
            let mut forged = nono.clone();
            forged[field] = other[field].clone();
            assert!(Contact::deserialize(&forged).is_err(), "{field}");
        }
    }
}
