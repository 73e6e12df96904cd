//! The readers of seeds without their files and sockets, for the targets in `fuzz/`.

pub use super::dns::read_txt;
use super::read::{read_text, uncommented};
use super::seed::deduplicated;
use super::{Problem, Seed, SeedsKey, document, list};

/// A list, or a document and perhaps its signature.
pub fn read(bytes: &[u8], signed: Option<(&str, SeedsKey)>, unix: u64) -> Result<Vec<Seed>, Problem> {
    let text = uncommented(&read_text(bytes)?);
    if !document::is_json(&text) {
        return deduplicated(list::parse(&text)?);
    }
    let document = document::Document::parse(&text)?;
    signed.map_or(Ok(()), |(signature, key)| document.verify(signature, &[key]))?;
    deduplicated(document.seeds(None, unix)?)
}
