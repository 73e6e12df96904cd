//! Reading the text of a source or a key, within a bound.

use std::io::Read;
use std::path::Path;

use animesh_guard::{NotText, decode_lossy, files};

use super::Problem;
use crate::limits::MAX_SOURCE_SIZE;

/// Reads a file that the user names, which may be a pipe.
pub(super) fn read_file(path: &Path) -> Result<String, Problem> {
    let file = std::fs::File::open(path).map_err(|error| Problem::unreadable(files::explain(path, error)));
    read_text(file?)
}

pub(super) fn read_text(source: impl Read) -> Result<String, Problem> {
    let mut bytes = Vec::new();
    source.take(MAX_SOURCE_SIZE + 1).read_to_end(&mut bytes).map_err(Problem::unreadable)?;
    if bytes.len() as u64 > MAX_SOURCE_SIZE {
        return Err(Problem::TooLarge);
    }
    let text = decode_lossy(&bytes);
    NotText::check(uncommented(&text).lines().map(|line| line.split('#').next().unwrap_or_default()))?;
    Ok(text)
}

/// Empties the lines that are comments or Markdown fences. No address and no line of JSON starts as they do.
pub(super) fn uncommented(text: &str) -> String {
    let is_fence =
        |line: &str| line.strip_prefix("```").is_some_and(|language| language.chars().all(char::is_alphabetic));
    let is_noise = |line: &str| line.starts_with('#') || line.starts_with("// ") || is_fence(line);
    text.lines().map(|line| if is_noise(line.trim()) { "" } else { line }).collect::<Vec<_>>().join("\n")
}
