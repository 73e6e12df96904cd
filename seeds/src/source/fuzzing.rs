//! The readers of seeds without their files and sockets, for the targets in `fuzz/`.

use super::{Problem, Seed, SeedsKey, dns, document, each_once, list, read_text, uncommented};

/// A list, or a document and perhaps its signature.
pub fn read(bytes: &[u8], signed: Option<(&str, SeedsKey)>, unix: u64) -> Result<Vec<Seed>, Problem> {
    let text = uncommented(&read_text(bytes)?);
    if !document::is_json(&text) {
        return each_once(list::parse(&text)?);
    }
    let document = document::Document::parse(&text)?;
    signed.map_or(Ok(()), |(signature, key)| document.verify(signature, &[key]))?;
    each_once(document.seeds(None, unix)?)
}

pub fn read_txt(text: &str) -> Option<Result<Seed, String>> {
    dns::read_txt(text)
}
