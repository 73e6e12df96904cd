//! Text as people save it, and text from others as it is safe to show.

/// Why bytes are not text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is not a text file; save it as plain text in UTF-8")]
pub struct NotText;

/// Reads a file as any editor or shell may have saved it: UTF-8, UTF-16 or UTF-32 with or without a byte order mark,
/// or else Latin-1. Lines end in `\n`, however they did.
pub fn decode_text(bytes: &[u8]) -> Result<String, NotText> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned),
    };
    // DOS ended a file with 0x1a, and joining files leaves byte order marks at the starts of lines.
    let text = text.trim_end_matches(['\u{1a}', '\0']).replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n");
    if text.contains('\0') { Err(NotText) } else { Ok(text) }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (units, []) = bytes.as_chunks() else { return Err(NotText) };
    char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| NotText)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, NotText> {
    let (units, []) = bytes.as_chunks() else { return Err(NotText) };
    units.iter().map(|&bytes| char::from_u32(unit(bytes)).ok_or(NotText)).collect()
}

/// Text that was copied from a chat or a page may still be in its Markdown fence. Its lines keep their numbers.
pub fn unfenced(text: String) -> String {
    let inside = text.trim().strip_prefix("```").and_then(|rest| rest.strip_suffix("\n```"));
    match inside.and_then(|inside| inside.split_once('\n')) {
        Some((_language, inside)) => [&text[..text.len() - text.trim_start().len()], "\n", inside].concat(),
        None => text,
    }
}

/// `text` with control characters, and those that reorder text, written as escapes such as `\u{1b}`.
pub fn printable(text: &str) -> String {
    let reorders = |c| matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || reorders(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_could_steer_a_terminal_is_escaped() {
        assert_eq!(super::printable("hé \"猫\"\n\x1b[2J\u{202e}"), "hé \"猫\"\\n\\u{1b}[2J\\u{202e}");
    }
}
