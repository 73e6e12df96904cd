//! What a JSON parser does not report: numbers that it would round, and where the items of a batch lie.
//!
//! A parsed number is a 64-bit integer or a double, as in MessagePack. Whoever passes users' JSON on calls
//! [`check_numbers`] on its text, so that every number arrives as it was sent or is refused.

/// Significant digits up to which every decimal in a double's normal range survives a round trip.
const SAFE_DIGITS: usize = 15;
/// Significant digits that tell any two doubles apart.
const MAX_DIGITS: usize = 17;
/// Characters of a number that an error quotes.
const QUOTED: usize = 48;

/// A number that would not be written back with the value that it has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the number {0} fits neither a 64-bit integer nor a double, and would be changed; send it as a string")]
pub struct InexactNumber(String);

/// Refuses JSON text that holds an integer beyond 64 bits, or a decimal that is not a way to write some double.
pub fn check_numbers(json: &[u8]) -> Result<(), InexactNumber> {
    let mut numbers = tokens(json).filter(|(_, token)| starts_number(token[0]));
    let Some((_, number)) = numbers.find(|(_, number)| !str::from_utf8(number).is_ok_and(is_exact)) else {
        return Ok(());
    };
    let rest = if number.len() > QUOTED { "…" } else { "" };
    Err(InexactNumber(format!("{}{rest}", number[..number.len().min(QUOTED)].escape_ascii())))
}

/// Compact `json` with the characters that `must_escape` picks written as `\u` escapes. It must pick none that can stand
/// outside a string.
pub fn escape(json: &str, must_escape: impl Fn(char) -> bool) -> String {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        if must_escape(c) {
            escaped.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// The text of each item of a well-formed JSON array.
pub fn array_items(json: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut depth, mut start) = (0_usize, 0);
    tokens(json).filter_map(move |(at, token)| {
        let before = depth;
        match token {
            b"[" | b"{" => depth += 1,
            b"]" | b"}" => depth = depth.saturating_sub(1),
            _ => {}
        }
        let is_boundary = before + depth == 1 || (depth == 1 && token == b",");
        let item = is_boundary.then(|| json[std::mem::replace(&mut start, at + 1)..at].trim_ascii())?;
        (before == 1 && !item.is_empty()).then_some(item)
    })
}

fn starts_number(byte: u8) -> bool {
    byte == b'-' || byte.is_ascii_digit()
}

/// Each number, bracket and comma outside strings, with its offset.
fn tokens(json: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let (mut bytes, mut is_in_string) = (json.iter().enumerate().peekable(), false);
    std::iter::from_fn(move || {
        loop {
            match bytes.next()? {
                (_, b'"') => is_in_string = !is_in_string,
                (_, b'\\') => _ = bytes.next(),
                _ if is_in_string => {}
                (at, b'[' | b']' | b'{' | b'}' | b',') => return Some((at, &json[at..=at])),
                (at, &byte) if starts_number(byte) => {
                    let rest = std::iter::from_fn(|| bytes.next_if(|(_, byte)| b"0123456789+-.eE".contains(byte)));
                    return Some((at, &json[at..=at + rest.count()]));
                }
                _ => {}
            }
        }
    })
}

/// A decimal is exact if it is the shortest form of a double, or that double rounded to as many digits, as C's `%.17g`
/// writes it.
fn is_exact(number: &str) -> bool {
    if !number.contains(['.', 'e', 'E']) {
        return number.parse::<i64>().is_ok() || number.parse::<u64>().is_ok();
    }
    let (Ok(double), digits) = (number.parse::<f64>(), significant_digits(number)) else { return false };
    match digits.len() {
        0 => true,
        _ if double == 0.0 || double.is_infinite() => false,
        ..=SAFE_DIGITS if double.is_normal() => true,
        count @ ..=MAX_DIGITS => {
            digits == significant_digits(&format!("{double:e}"))
                || digits == significant_digits(&format!("{double:.*e}", count - 1))
        }
        _ => false,
    }
}

fn significant_digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.trim_matches(['-', '0', '.']).replace('.', "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_passes_only_if_it_keeps_its_value() {
        let exact = "0 -0 -0.0 0e999 1.10 1E+2 1e99 18446744073709551615 -9223372036854775808 0.9452706955539223 \
            0.10000000000000001 5e-324 4.9406564584124654e-324 1.7976931348623157e308 0.5000000000000000000000";
        let inexact = "18446744073709551616 -9223372036854775809 100000000000000000000 9007199254740993.0 1e400 \
            -1e400 1e-400 3e-324 0.30000000000000001 3.141592653589793238 0.1000000000000000055511151231257827";
        for (numbers, passes) in [(exact, true), (inexact, false)] {
            for number in numbers.split(' ') {
                let checked = check_numbers(format!(r#"{{"a\"": [true, {number}]}}"#).as_bytes());
                assert_eq!(checked, if passes { Ok(()) } else { Err(InexactNumber(number.into())) });
                assert_eq!(check_numbers(format!(r#"["\\", "\" {number}"]"#).as_bytes()), Ok(()));
            }
        }
    }

    #[test]
    fn every_double_passes_as_programs_write_it() {
        let bits = (1..20_000_u64).map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15)).chain((0..2047).map(|n| n << 52));
        for double in bits.map(f64::from_bits).filter(|double| double.is_finite()) {
            assert_eq!(check_numbers(format!("[{double:?}, {double:.16e}]").as_bytes()), Ok(()));
        }
    }

    #[test]
    fn an_array_is_split_at_its_own_commas() {
        let items = Vec::from_iter(array_items(br#" [1, {"a": [2, 3]}, "],\"", [], null ] "#));
        assert_eq!(items, ["1", r#"{"a": [2, 3]}"#, r#""],\"""#, "[]", "null"].map(str::as_bytes));
        assert_eq!(array_items(b"[ ]").count(), 0);
    }
}
