//! The node's key and its RPC token.

use std::path::Path;

use animesh_guard::files::json;
use animesh_guard::files::stored::{self as files, FileError, Secrecy, VERSION};
use animesh_handshake::SecretKey;
use animesh_wire::{NodeId, SigAlg};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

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

pub(crate) fn read_key(path: &Path) -> Result<Option<SecretKey>, FileError> {
    let path = path.join(KEY);
    let Some(file) = files::read_versioned::<KeyFile>(&path)? else { return Ok(None) };
    let key = || {
        let secret = Zeroizing::new(hex::decode(&file.secret).ok()?);
        SecretKey::from_secret(SigAlg::from_name(&file.algorithm)?, &secret).ok()
    };
    key().filter(|key| key.node_id() == file.node_id).map(Some).ok_or(FileError::Damaged(path))
}

pub(crate) fn write_key(dir: &Path, key: &SecretKey) -> Result<(), FileError> {
    let (algorithm, secret) = (key.alg().to_string(), hex::encode(key.secret()));
    let file = KeyFile { version: VERSION, algorithm, node_id: key.node_id(), secret };
    files::create(&dir.join(KEY), &json::encode(&file), Secrecy::Secret)
}

/// The RPC token, with a warning if it is short.
pub(crate) fn check_token(dir: &Path) -> Result<Option<String>, FileError> {
    let token = read_token(dir)?;
    if let Some(token) = token.as_ref().filter(|token| token.len() <= SHORT_TOKEN) {
        let (path, length) = (dir.join(TOKEN), token.len());
        tracing::warn!("{} has only {length} characters; delete it to have a full token made", path.display());
    }
    Ok(token)
}

pub(crate) fn write_token(dir: &Path, token: &str) -> Result<(), FileError> {
    files::create(&dir.join(TOKEN), token.as_bytes(), Secrecy::Secret)
}

pub(super) fn read_token(dir: &Path) -> Result<Option<String>, FileError> {
    let path = dir.join(TOKEN);
    let Some(content) = files::read(&path)? else { return Ok(None) };
    let text =
        animesh_guard::decode_text(&content).map_err(|why| FileError::io("read", &path, std::io::Error::other(why)));
    let token = text?.trim().to_owned();
    let fits_a_header = !token.is_empty() && token.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    if fits_a_header { Ok(Some(token)) } else { Err(FileError::Damaged(path)) }
}
