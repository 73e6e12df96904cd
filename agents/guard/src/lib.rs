//! The defences that every agent protocol needs: rate limits, a replay filter, and text that is safe to print.
//!
//! Each has a fixed bound on memory, and is given the time instead of reading a clock.

mod rate;
mod seen;

pub use rate::{Allowance, Limiter, Rate};
pub use seen::Seen;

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
