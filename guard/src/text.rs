//! Text as people save it, and text from others as it is safe to show.

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

/// Bytes that are not valid in the file's encoding, or a NUL, which no text has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8 text; save the file as UTF-8")]
pub struct NotText {
    line: usize,
}

impl NotText {
    /// Refuses the first of `lines` in which [`decode_lossy`] has marked invalid bytes.
    pub fn check<'a>(mut lines: impl Iterator<Item = &'a str>) -> Result<(), Self> {
        lines.position(|line| line.contains('\0')).map_or(Ok(()), |index| Err(Self { line: index + 1 }))
    }
}

/// Decodes UTF-8, or the UTF-16 that a byte order mark announces. Nothing is guessed. Lines end in `\n`, however they
/// did. Invalid bytes become NULs, which the caller must refuse outside comments.
pub fn decode_lossy(bytes: &[u8]) -> String {
    let (text, _, has_errors) = encoding_rs::UTF_8.decode(bytes);
    // DOS ended a file with 0x1a, and joining files leaves byte order marks at the starts of lines.
    let text = text.trim_end_matches(['\u{1a}', '\0']).replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n");
    if has_errors { text.replace(char::REPLACEMENT_CHARACTER, "\0") } else { text }
}

/// Decodes a file that has no comments, so that any invalid byte is an error.
pub fn decode_text(bytes: &[u8]) -> Result<String, NotText> {
    let text = decode_lossy(bytes);
    NotText::check(text.lines()).map(|()| text)
}

/// Decodes a TOML file, in whose comments invalid bytes do no harm.
pub fn decode_toml(bytes: &[u8]) -> Result<String, NotText> {
    let text = decode_lossy(bytes);
    let tokens = Source::new(&text).lex().filter(|token| token.kind() != TokenKind::Comment);
    NotText::check(String::from_iter(tokens.map(|token| &text[token.span().start()..token.span().end()])).lines())?;
    Ok(text.replace('\0', "?"))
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
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if steers_terminal(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// Whether `c` is a control character, or reorders text.
pub fn steers_terminal(c: char) -> bool {
    c.is_control() || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn a_byte_order_mark_is_honoured_and_nothing_is_guessed() {
        let (plain, marked) = ("# é\r\na = '猫\u{fffd}'", "\u{feff}# é\r\na = '猫\u{fffd}'");
        for bytes in [plain.into(), marked.into(), utf16(marked, u16::to_le_bytes), utf16(marked, u16::to_be_bytes)] {
            assert_eq!([decode_text(&bytes), decode_toml(&bytes)].map(Result::unwrap), ["# é\na = '猫\u{fffd}'"; 2]);
        }
        let utf32 = marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
        for bytes in [utf16(plain, u16::to_le_bytes), utf16(plain, u16::to_be_bytes), utf32, b"caf\xe9".into()] {
            assert!(decode_text(&bytes).is_err() && decode_toml(&bytes).is_err(), "{bytes:?}");
        }
    }

    #[test]
    fn invalid_bytes_pass_only_in_a_comment() {
        assert_eq!(decode_toml(b"# \xe9\na = \"'\" # it's \xff\n").unwrap(), "# ?\na = \"'\" # it's ?\n");
        assert_eq!(decode_text(b"a\n# \xe9"), Err(NotText { line: 2 }));
        for bytes in [&b"#\na = '# \xe9'"[..], b"a = '''it's\n# \xe9'''", b"# \xe9\n\xa0a = 1", b"\na = \"\\\"#\xe9\""]
        {
            assert_eq!(decode_toml(bytes), Err(NotText { line: 2 }), "{bytes:?}");
        }
    }

    #[test]
    fn only_what_could_steer_a_terminal_is_escaped() {
        assert_eq!(printable("hé \"猫\"\n\x1b[2J\u{202e}"), "hé \"猫\"\\n\\u{1b}[2J\\u{202e}");
    }
}
