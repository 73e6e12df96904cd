//! Codes such as `7-purple-sausages`: a nameplate, which is public, and words, which are the secret.

use std::fmt;
use std::str::FromStr;

use rand::seq::IndexedRandom;
use zeroize::Zeroizing;

use super::error::PairError;
use crate::is_nameplate;
use crate::limits::MAX_NAME;

/// 256 of each, chosen to be easy to say and to spell. A guess is right once in 65,536 tries, and there is one try.
const ADJECTIVES: &str = include_str!("adjectives.txt");
const NOUNS: &str = include_str!("nouns.txt");

/// What one side reads out and the other types. Case, and what stands between the words, do not matter.
#[derive(Clone, PartialEq, Eq)]
pub struct Code(Zeroizing<String>);

impl Code {
    pub(super) fn generate(nameplate: &str) -> Result<Self, PairError> {
        let pick = |list: &'static str| Vec::from_iter(list.split_whitespace()).choose(&mut rand::rng()).copied();
        [nameplate, pick(ADJECTIVES).unwrap_or_default(), pick(NOUNS).unwrap_or_default()].join("-").parse()
    }

    pub(super) fn nameplate(&self) -> &str {
        self.0.split('-').next().unwrap_or_default()
    }
}

impl FromStr for Code {
    type Err = PairError;

    fn from_str(text: &str) -> Result<Self, PairError> {
        let lower = Zeroizing::new(text.to_lowercase());
        let words = Vec::from_iter(lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()));
        match words[..] {
            [number, _, ..] if is_nameplate(number) && text.len() <= MAX_NAME => Ok(Self(words.join("-").into())),
            _ => Err(PairError::NotACode),
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({}-..)", self.nameplate())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn each_list_has_256_plain_words() {
        for list in [ADJECTIVES, NOUNS] {
            assert_eq!(
                (list.split_whitespace().count(), BTreeSet::from_iter(list.split_whitespace()).len()),
                (256, 256)
            );
            assert!(list.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_whitespace()));
        }
    }

    #[test]
    fn a_code_is_read_as_people_type_it() {
        for typed in ["7 Purple SAUSAGES\r\n", " 7 - purple \u{2013} sausages.", "\u{feff}\"7_purple\u{a0}sausages\""] {
            assert_eq!(typed.parse::<Code>().unwrap().to_string(), "7-purple-sausages");
        }
        assert!(
            ["", "7", "7-", "purple-sausages", "\u{667}-purple"].iter().all(|typed| typed.parse::<Code>().is_err())
        );
    }
}
