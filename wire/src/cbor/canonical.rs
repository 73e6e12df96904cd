//! The stricter check that the `STRICT_CBOR` feature asks for.

use ciborium_ll::Header;

use super::Writer;
use super::read::Cursor;
use crate::limits::MAX_NESTING;

/// Whether `bytes` are one item in RFC 8949's core deterministic encoding: shortest heads, definite lengths, and map
/// keys in ascending bytewise order.
pub fn is_canonical(bytes: &[u8]) -> bool {
    let mut cursor = Cursor(bytes);
    item(&mut cursor, MAX_NESTING).is_some() && cursor.0.is_empty()
}

/// Steps over one item and returns its bytes, if it is canonical.
fn item<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Option<&'a [u8]> {
    let depth = depth.checked_sub(1)?;
    let start = cursor.0;
    let header = cursor.head().ok()?;
    if start.len() - cursor.0.len() != shortest_head(header) {
        return None;
    }
    match header {
        Header::Positive(_) | Header::Negative(_) | Header::Float(_) | Header::Simple(_) => {}
        Header::Bytes(length) | Header::Text(length) => _ = cursor.take(length?).ok()?,
        Header::Tag(_) => _ = item(cursor, depth)?,
        Header::Array(length) => (0..length?).try_for_each(|_| item(cursor, depth).map(drop))?,
        Header::Map(length) => {
            let mut previous: &[u8] = &[];
            for _ in 0..length? {
                previous = item(cursor, depth).filter(|&key| key > previous)?;
                item(cursor, depth)?;
            }
        }
        Header::Break => return None,
    }
    Some(&start[..start.len() - cursor.0.len()])
}

fn shortest_head(header: Header) -> usize {
    let argument = match header {
        Header::Positive(n) | Header::Negative(n) | Header::Tag(n) => n,
        Header::Bytes(n) | Header::Text(n) | Header::Array(n) | Header::Map(n) => n.unwrap_or(0) as u64,
        Header::Float(_) | Header::Simple(_) | Header::Break => {
            let mut out = Writer::default();
            out.head(header);
            return out.into_vec().len();
        }
    };
    match argument {
        0..24 => 1,
        24..0x100 => 2,
        0x100..0x1_0000 => 3,
        0x1_0000..0x1_0000_0000 => 5,
        _ => 9,
    }
}
