//! Text from others, as it is safe to show.

/// Characters that are shown of a line that is quoted back.
const MAX_QUOTED: usize = 200;
/// Characters that are kept of a reason or an answer, which may name several addresses.
const MAX_PRINTABLE: usize = 1000;

/// `text` in quotes, shortened, and with anything that would act on a terminal escaped.
pub(crate) fn quote(text: &str) -> String {
    let shown: String = text.chars().take(MAX_QUOTED).collect();
    format!("{shown:?}{}", if shown.len() < text.len() { "…" } else { "" })
}

/// `text` on one line of bounded length.
pub(crate) fn printable(text: &str) -> String {
    animesh_guard::printable(&text.chars().take(MAX_PRINTABLE).collect::<String>())
}
