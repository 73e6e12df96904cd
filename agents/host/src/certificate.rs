//! The files that keep a port's TLS certificate and its key the same from one start to the next.

use std::path::Path;

use animesh_guard::files::json;
use animesh_guard::files::stored::{self as files, FileError, Secrecy};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    certificate: String,
    key: String,
}

impl Drop for KeyFile {
    fn drop(&mut self) {
        self.key.zeroize();
    }
}

/// What `parse` makes of the certificate and the key in the file at `path`, if there is one.
pub(super) fn read<T>(
    path: &Path,
    parse: fn(Vec<u8>, Zeroizing<Vec<u8>>) -> Option<T>,
) -> Result<Option<T>, FileError> {
    let Some(file) = files::read_versioned::<KeyFile>(path)? else { return Ok(None) };
    let parts = hex::decode(&file.certificate).ok().zip(hex::decode(&file.key).ok().map(Zeroizing::new));
    parts.and_then(|(der, key)| parse(der, key)).map(Some).ok_or_else(|| FileError::Damaged(path.into()))
}

pub(super) fn create(path: &Path, der: &[u8], key: &[u8]) -> Result<(), FileError> {
    let file = KeyFile { version: 1, certificate: hex::encode(der), key: hex::encode(key) };
    files::create(path, &json::encode_checked(&file), Secrecy::Secret)
}
