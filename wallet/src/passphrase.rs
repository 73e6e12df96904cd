//! Passphrases, in the one form from which keys are derived.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

/// A passphrase. White space at its ends does not count, nor how its accents are encoded.
#[derive(Clone, PartialEq, Eq)]
pub struct Passphrase {
    pub(crate) normal: Zeroizing<String>,
    /// What version 0.1.0 made of the same text in a Windows-1252 file, if that differs. It read such a file as Latin-1,
    /// which has control characters in place of `€`, `…`, curly quotes and the like, and keys are encrypted under those.
    pub(crate) legacy: Option<Zeroizing<String>>,
}

impl Passphrase {
    /// The passphrase that `text` spells.
    pub fn new(text: &str) -> Self {
        let (bytes, _, is_unmappable) = encoding_rs::WINDOWS_1252.encode(text);
        let latin1 = Zeroizing::new(encoding_rs::mem::decode_latin1(&Zeroizing::new(bytes.into_owned())).into_owned());
        Self { normal: normalise(text), legacy: (!is_unmappable && *latin1 != text).then(|| normalise(&latin1)) }
    }

    /// Whether it has no characters.
    pub fn is_empty(&self) -> bool {
        self.normal.is_empty()
    }
}

fn normalise(text: &str) -> Zeroizing<String> {
    let mut normal = Zeroizing::new(String::with_capacity(2 * text.len()));
    normal.extend(text.trim().nfkc());
    normal
}

#[test]
fn every_byte_that_was_read_as_latin_1_is_matched_once_saved_as_utf_8() {
    for byte in 0x80..=0xff {
        for file in [[byte, b'a', b'b'], [b'a', byte, b'b'], [b'a', b'b', byte]] {
            let by_iconv = String::from_iter(file.map(char::from));
            let released = String::from_iter(by_iconv.trim().nfkc());
            assert_eq!(*Passphrase::new(&by_iconv).normal, released);
            let by_editor = Passphrase::new(&encoding_rs::WINDOWS_1252.decode(&file).0);
            assert_eq!(*by_editor.legacy.unwrap_or(by_editor.normal), released, "{byte:#x}");
        }
    }
    assert!(["plain", "crème", "猫 €"].iter().all(|text| Passphrase::new(text).legacy.is_none()));
}
