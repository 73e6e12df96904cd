//! The `--config` file: TOML whose keys are the names of flags. Every refusal names the file and the line.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::ops::Range;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::setting::{Setting, items, nearest, spelling};
use crate::cli::failure::{Result, fail};
use crate::cli::files;
use crate::cli::values::paths;

/// The settings in the file at `path`, all of them among `known`.
pub fn read(path: &Path, known: &BTreeSet<String>) -> Result<Vec<Setting>> {
    let mut text = files::read_as(path, animesh_guard::decode_toml)?;
    if DeTable::parse(&text).is_err() {
        // Lines copied from a web page have no-break spaces, which TOML allows only within quotes.
        text = text.replace('\u{a0}', " ");
    }
    let file = File { path, text: &text, known };
    let table = match DeTable::parse(&text) {
        Ok(table) => table.into_inner(),
        Err(error) => {
            let span = error.span().unwrap_or_default();
            let (line, why) = (file.line(&span).1, error.message().trim().replace('\n', ", "));
            let advice = match line {
                _ if line.contains('\\') => "; put a path with backslashes in 'single quotes'",
                _ if line.contains(['“', '”', '„', '‘', '’']) => "; use straight quotes",
                _ if !line.contains(['"', '\'']) => "; write key = \"value\"",
                _ => "",
            };
            fail!("{}: `{line}` is not TOML ({why}){advice}", file.origin(&span))
        }
    };
    let mut settings = Vec::new();
    file.collect("", &table, &mut settings)?;
    Ok(settings)
}

struct File<'a> {
    path: &'a Path,
    text: &'a str,
    known: &'a BTreeSet<String>,
}

impl File<'_> {
    /// A table's name is the start of its keys' names: `listen` under `[rpc]` is `rpc-listen`.
    fn collect(&self, prefix: &str, table: &DeTable<'_>, settings: &mut Vec<Setting>) -> Result {
        for (key, value) in table {
            let (origin, key) = (self.origin(&key.span()), format!("{prefix}{}", key.get_ref()));
            let list = match value.get_ref() {
                DeValue::Table(inner) => {
                    self.collect(&format!("{key}."), inner, settings)?;
                    continue;
                }
                DeValue::Array(items) => items.iter().collect(),
                _ => vec![value],
            };
            let name = spelling(&key);
            if !self.known.contains(&name) {
                let bare = spelling(&key[prefix.len()..]);
                let meant = self.known.get(&bare).map_or_else(|| nearest(&name, self.known), String::as_str);
                fail!("{origin}: unknown key `{key}`; the nearest known one is `{meant}`");
            }
            if name == "config" {
                fail!("{origin}: one configuration file cannot name another");
            }
            if let Some(other) = settings.iter().find(|other| other.name == name) {
                fail!("{origin}: `{name}` is also set at {}; keep one of them", other.origin);
            }
            let mut values = Vec::new();
            for item in list {
                match item.get_ref() {
                    DeValue::String(text) if matches!(name.as_str(), "seeds" | "seeds-key") => {
                        values.extend(
                            items(text.as_ref().into())
                                .iter()
                                .map(|it| self.beside_the_file(&name, &it.to_string_lossy())),
                        );
                    }
                    // Version 0.1.0 took `$HOME/animesh` for a folder beside the file, and keys may be in it.
                    DeValue::String(text) if name == "data-dir" && self.is_unexpanded_folder(text.trim()) => fail!(
                        "{origin}: `{text}` is not expanded, and a folder of that very name is beside this file; write \
                         `./{text}` to go on with it, or ~ for your home directory"
                    ),
                    DeValue::String(text) => values.push(self.beside_the_file(&name, text.trim())),
                    DeValue::Array(_) | DeValue::Table(_) => fail!("{origin}: `{key}` must be a list of plain values"),
                    _ => values.push(self.text[item.span()].into()),
                }
            }
            settings.push(Setting { name, values, origin });
        }
        Ok(())
    }

    /// A path in the file starts from the file's folder. One with `~` or a variable is left to its flag's parser.
    fn beside_the_file(&self, name: &str, value: &str) -> OsString {
        let path = self.path.parent().unwrap_or(Path::new("")).join(value);
        match name {
            "data-dir" if value.starts_with("./") => path.into(),
            _ if value.is_empty() || !paths::expand(value).is_ok_and(|meant| meant == Path::new(value)) => value.into(),
            "data-dir" | "passphrase-file" => path.into(),
            "network" | "seeds" | "seeds-key" | "moltcomm-manifest" if path.is_file() => path.into(),
            _ => value.into(),
        }
    }

    fn is_unexpanded_folder(&self, value: &str) -> bool {
        !value.starts_with("./") && paths::expand(value).is_err() && self.path.with_file_name(value).is_dir()
    }

    fn origin(&self, span: &Range<usize>) -> String {
        format!("{}, line {}", self.path.display(), self.line(span).0)
    }

    /// The number and the text of the line on which `span` starts.
    fn line(&self, span: &Range<usize>) -> (usize, &str) {
        const QUOTED: usize = 120;
        let index = self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count();
        let line = self.text.lines().nth(index).unwrap_or_default().trim();
        (index + 1, &line[..line.floor_char_boundary(QUOTED)])
    }
}
