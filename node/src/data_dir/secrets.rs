//! The node's key and its RPC token.

use std::path::Path;

use animesh_handshake::SecretKey;
use animesh_wire::{NodeId, SigAlg};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::{DataDir, Secrecy, VERSION, files, write_atomically};
use crate::Error;

const KEY: &str = "node.key";
const TOKEN: &str = "rpc.token";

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
        write_atomically(&self.path.join(KEY), &files::to_json(&file), Secrecy::Secret)
    }

    /// The token that the directory has. One that has none is given `fresh`.
    pub(crate) fn token_or(&self, fresh: String) -> Result<String, Error> {
        match read_token(&self.path)? {
            Some(token) => Ok(token),
            None => write_atomically(&self.path.join(TOKEN), fresh.as_bytes(), Secrecy::Secret).map(|()| fresh),
        }
    }
}

pub(super) fn read_token(dir: &Path) -> Result<Option<String>, Error> {
    let content = files::read(&dir.join(TOKEN))?;
    Ok(content.map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned()).filter(|token| !token.is_empty()))
}
