//! Lines of any bytes, each read within a bound.

use std::io::{self, BufRead, BufReader, Read};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// What one read takes, and so about the most that is published in one call.
const BUFFER: usize = 256 << 10;

#[derive(Debug, PartialEq)]
pub enum Line {
    /// Without its LF or CRLF.
    Whole(Vec<u8>),
    TooLong,
}

pub struct Lines<R> {
    reader: BufReader<R>,
    limit: usize,
    /// The number of the last line, from 1.
    pub number: u64,
    /// Whether the rest of a line that was too long is still to be skipped.
    is_within_line: bool,
}

impl<R: Read> Lines<R> {
    pub fn new(reader: R, limit: usize) -> Self {
        Self { reader: BufReader::with_capacity(BUFFER, reader), limit, number: 0, is_within_line: false }
    }

    pub fn next(&mut self) -> io::Result<Option<Line>> {
        if std::mem::take(&mut self.is_within_line) {
            self.reader.skip_until(b'\n')?;
        }
        let (most, mut bytes) = (BYTE_ORDER_MARK.len() + self.limit + "\r\n".len(), Vec::new());
        self.is_within_line =
            self.reader.by_ref().take(most as u64).read_until(b'\n', &mut bytes)? == most && !bytes.ends_with(b"\n");
        let line = bytes.strip_prefix(BYTE_ORDER_MARK).filter(|_| self.number == 0).unwrap_or(&bytes);
        if line.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        let line = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")).unwrap_or(line);
        Ok(Some(if line.len() > self.limit { Line::TooLong } else { Line::Whole(line.into()) }))
    }

    /// Whether the next line can be had without waiting.
    pub fn is_ready(&self) -> bool {
        !self.is_within_line && self.reader.buffer().contains(&b'\n')
    }
}

#[test]
fn lines_end_in_either_way_and_a_long_one_costs_only_itself() {
    let input = [BYTE_ORDER_MARK, b"1234\r\n\n12345\n\xff\rb\n", &[b'x'; 2 * BUFFER], b"\n123456789\nend"].concat();
    let mut lines = Lines::new(&input[..], 4);
    let whole = |bytes: &[u8]| Line::Whole(bytes.into());
    assert_eq!(
        Vec::from_iter(std::iter::from_fn(|| lines.next().unwrap())),
        [whole(b"1234"), whole(b""), Line::TooLong, whole(b"\xff\rb"), Line::TooLong, Line::TooLong, whole(b"end")]
    );
    assert_eq!(Lines::new(io::repeat(0), 4).next().unwrap(), Some(Line::TooLong));
}
