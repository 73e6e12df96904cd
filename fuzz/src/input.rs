//! Choices, read from the fuzzer's bytes. Past the end every choice is the first, so any bytes are a whole input.

use std::time::Duration;

/// What parts the records of an input. A length in front would be spoilt by every insertion.
const SEPARATOR: &[u8] = b"\xfe~\xfe";

/// The numbers at which widths, signs and sums go wrong.
const EDGES: [u64; 16] = [
    255,
    256,
    1023,
    1025,
    65_535,
    65_536,
    i32::MAX as u64,
    1 << 31,
    u32::MAX as u64,
    1 << 32,
    1 << 53,
    u64::MAX / 1000,
    i64::MAX as u64,
    1 << 63,
    u64::MAX - 1,
    u64::MAX,
];

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    /// A number below `bound`, or 0 if there is none.
    pub fn below(&mut self, bound: usize) -> usize {
        let high = if bound > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % bound.max(1)
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Mostly a small number, often an edge, and sometimes any.
    pub fn number(&mut self) -> u64 {
        match self.byte() {
            small @ ..192 => small.into(),
            edge @ ..248 => EDGES[usize::from(edge) % EDGES.len()],
            _ => u64::from_be_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    /// From a millisecond to two minutes.
    pub fn pause(&mut self) -> Duration {
        Duration::from_millis(1 << self.below(18))
    }

    /// Up to `most` bytes.
    pub fn bytes(&mut self, most: usize) -> &'a [u8] {
        let length = self.below(most + 1).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    pub fn list<T>(&mut self, most: usize, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.below(most + 1)).map(|_| item(self)).collect()
    }

    /// The bytes up to the next separator, or to the end.
    pub fn record(&mut self) -> &'a [u8] {
        let end = self.0.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        let (record, rest) = self.0.split_at(end.unwrap_or(self.0.len()));
        self.0 = rest.get(SEPARATOR.len()..).unwrap_or_default();
        record
    }
}

/// What [`Input::record`] reads, after the choices in `lead`.
pub fn record(lead: &[u8], content: impl AsRef<[u8]>) -> Vec<u8> {
    [lead, content.as_ref(), SEPARATOR].concat()
}
