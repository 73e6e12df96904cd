//! Hashes and node ids as our own output shortens them.

/// The fewest hex digits that stand for a hash or a node id.
pub const SHORTEST_PREFIX: usize = 4;

/// The lower-case hex digits of `text`, if it is the start of a hash or a node id: `02becaea`, or `0x02becaea…`.
pub fn id_prefix(text: &str) -> Option<String> {
    let text = text.trim().trim_end_matches(['…', '.']).to_ascii_lowercase();
    let digits = text.strip_prefix("0x").unwrap_or(&text);
    let is_prefix = (SHORTEST_PREFIX..=64).contains(&digits.len()) && digits.bytes().all(|c| c.is_ascii_hexdigit());
    is_prefix.then(|| digits.to_owned())
}
