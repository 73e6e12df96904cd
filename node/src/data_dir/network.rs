//! The network that a data directory remembers: a network file, under a first line that holds its checksum.
//!
//! A file without that line is read unchecked: version 0.1.0 wrote none, and whoever edits the file deletes it.

use std::io;
use std::path::Path;

use animesh_chain::Network;
use animesh_guard::files::{checksum, stored as files};

use crate::error::Error;

const HEADING: &str = "# Delete this line if you edit the file. Checksum: ";

pub(super) fn encode(network: &Network) -> String {
    let text = network.to_toml();
    format!("{HEADING}{}\n{text}", checksum(text.as_bytes()))
}

pub(super) fn read(path: &Path) -> Result<Option<Network>, Error> {
    /// Twice what a network file may have, since ours spells everything out.
    const LIMIT: u64 = 32 << 20;
    if !files::exists(path)? {
        return Ok(None);
    }
    let read = || {
        let content = animesh_guard::files::read(path, LIMIT)?.unwrap_or_default();
        let text = animesh_guard::decode_toml(&content).map_err(io::Error::other)?;
        if let Some(rest) = text.strip_prefix(HEADING)
            && rest.split_once('\n').is_none_or(|(stated, rest)| stated.trim() != checksum(rest.as_bytes()))
        {
            return Err(io::Error::other(
                "it is damaged, or was edited without deleting its first line; restore it, or delete it",
            ));
        }
        Network::from_toml(&text).map_err(io::Error::other)
    };
    read().map(Some).map_err(|error| Error::file("use the network file", path, error))
}
