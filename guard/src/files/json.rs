//! Files that hold one JSON object with a `version`.
//!
//! Content that cannot prove itself, as a key does by its id, is written with a last field `checksum`, which covers the
//! text before it. A file without that field is read unchecked: version 0.1.0 wrote none, and whoever edits a file by
//! hand deletes it.

use std::io;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

const CHECKSUM: &[u8] = b"\"checksum\"";
/// Enough for any key, so that growing leaves no copy of one behind.
const INITIAL_CAPACITY: usize = 32 << 10;

/// Why a file gives no value. It never quotes the file, which may be a key.
#[derive(Debug)]
pub enum Error {
    /// It cannot be read.
    Io(io::Error),
    /// It is not what was written.
    Damaged,
    /// It has this version, which is above the known one.
    Newer(u32),
}

/// Reads a file of up to `limit` bytes and of a version up to `known`, or gives `None` if it is absent.
pub fn read<T: DeserializeOwned>(path: &Path, limit: u64, known: u32) -> Result<Option<T>, Error> {
    super::read::read(path, limit).map_err(Error::Io)?.map(|content| decode(&content, known)).transpose()
}

/// The value in the content of such a file.
pub fn decode<T: DeserializeOwned>(content: &[u8], known: u32) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Head {
        version: u32,
        checksum: Option<serde_json::Value>,
    }
    let head: Head = serde_json::from_slice(content).map_err(|_| Error::Damaged)?;
    if head.version > known {
        return Err(Error::Newer(head.version));
    }
    if let Some(stated) = head.checksum {
        let end = content.windows(CHECKSUM.len()).rposition(|window| window == CHECKSUM).ok_or(Error::Damaged)?;
        if stated != checksum(&content[..end]) {
            return Err(Error::Damaged);
        }
    }
    serde_json::from_slice(content).map_err(|_| Error::Damaged)
}

/// The checksum of a text file, in hex. White space does not count, so indentation and line ends may change.
pub fn checksum(text: &[u8]) -> String {
    let mut hasher = xxhash_rust::xxh3::Xxh3::new();
    text.split(u8::is_ascii_whitespace).for_each(|word| hasher.update(word));
    format!("{:016x}", hasher.digest())
}

/// An object that proves itself, indented.
pub fn encode(value: &impl Serialize) -> Zeroizing<Vec<u8>> {
    let mut json = Zeroizing::new(Vec::with_capacity(INITIAL_CAPACITY));
    serde_json::to_writer_pretty(&mut *json, value).expect("our files have text keys");
    json.push(b'\n');
    json
}

/// An object and its checksum, on one line.
pub fn encode_checked(value: &impl Serialize) -> Zeroizing<Vec<u8>> {
    let mut json = Zeroizing::new(Vec::with_capacity(INITIAL_CAPACITY));
    serde_json::to_writer(&mut *json, value).expect("our files have text keys");
    assert_eq!(json.pop(), Some(b'}'), "our files hold objects");
    json.push(b',');
    let sum = checksum(&json);
    json.extend([CHECKSUM, b":\"", sum.as_bytes(), b"\"}\n"].concat());
    json
}
