//! One setting, and how its name and values may be spelled.

use std::ffi::OsString;

/// What a variable or a line of the file says.
pub struct Setting {
    pub name: String,
    pub values: Vec<OsString>,
    /// The variable, or the file and line.
    pub origin: String,
}

/// The items of a list that was written as one value, with commas between them.
pub fn items(value: OsString) -> Vec<OsString> {
    match value.to_str() {
        Some(text) => text.split([',', '\n']).map(str::trim).filter(|item| !item.is_empty()).map(Into::into).collect(),
        None => vec![value],
    }
}

/// `data_dir`, `dataDir` and `DATA_DIR` are all `data-dir`.
pub fn spelling(key: &str) -> String {
    let mut name = String::new();
    let mut after_lower_case = false;
    for c in key.trim().trim_start_matches("--").chars() {
        if after_lower_case && c.is_ascii_uppercase() {
            name.push('-');
        }
        after_lower_case = c.is_ascii_lowercase();
        name.push(if matches!(c, '_' | '.' | ' ') { '-' } else { c.to_ascii_lowercase() });
    }
    name
}

/// The known name that is most like `name`.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a String>) -> &'a str {
    let likeness =
        |other: &str| strsim::normalized_damerau_levenshtein(name, other) + strsim::jaro_winkler(name, other);
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).map_or("", String::as_str)
}
