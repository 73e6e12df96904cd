//! The node's key and its RPC token.

use std::path::Path;

use animesh_guard::files::json;
use animesh_handshake::SecretKey;
use animesh_wire::{NodeId, SigAlg};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::{DataDir, Secrecy, VERSION, files};
use crate::Error;

const KEY: &str = "node.key";
const TOKEN: &str = "rpc.token";
/// Ours have 64 characters. An operator may put in any other, so a short one is not refused.
const SHORT_TOKEN: usize = 32;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeyFile {
    version: u32,
    algorithm: String,
    /// Any bytes are a seed, so only this shows that the secret has not been damaged.
    node_id: NodeId,
    secret: String,
}

impl Drop for KeyFile {
    fn drop(&mut self) {
        self.secret.zeroize();
    }
}

impl DataDir {
    /// The node's key, unless this is its first start.
    pub fn read_key(&self) -> Result<Option<SecretKey>, Error> {
        Self::key_of(&self.path)
    }

    /// The key in the directory at `path`, whoever holds it.
    pub fn key_of(path: &Path) -> Result<Option<SecretKey>, Error> {
        let path = path.join(KEY);
        let Some(file) = files::read_versioned::<KeyFile>(&path)? else { return Ok(None) };
        let key = || {
            let secret = Zeroizing::new(hex::decode(&file.secret).ok()?);
            SecretKey::from_secret(SigAlg::from_name(&file.algorithm)?, &secret).ok()
        };
        key().filter(|key| key.node_id() == file.node_id).map(Some).ok_or(Error::Damaged(path))
    }

    pub(crate) fn write_key(&self, key: &SecretKey) -> Result<(), Error> {
        let (algorithm, secret) = (key.alg().to_string(), hex::encode(key.secret()));
        let file = KeyFile { version: VERSION, algorithm, node_id: key.node_id(), secret };
        files::create(&self.path.join(KEY), &json::encode(&file), Secrecy::Secret)
    }

    /// The RPC token, unless this is the node's first start.
    pub(crate) fn read_token(&self) -> Result<Option<String>, Error> {
        let token = read_token(&self.path)?;
        if let Some(token) = token.as_ref().filter(|token| token.len() <= SHORT_TOKEN) {
            let (path, length) = (self.path.join(TOKEN), token.len());
            tracing::warn!("{} has only {length} characters; delete it to have a full token made", path.display());
        }
        Ok(token)
    }

    pub(crate) fn write_token(&self, token: &str) -> Result<(), Error> {
        files::create(&self.path.join(TOKEN), token.as_bytes(), Secrecy::Secret)
    }
}

pub(super) fn read_token(dir: &Path) -> Result<Option<String>, Error> {
    let path = dir.join(TOKEN);
    let Some(content) = files::read(&path)? else { return Ok(None) };
    let token = animesh_guard::decode_text(&content).unwrap_or_default().trim().to_owned();
    let fits_a_header = !token.is_empty() && token.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    if fits_a_header { Ok(Some(token)) } else { Err(Error::Damaged(path)) }
}
