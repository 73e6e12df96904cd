//! WebSocket framing (RFC 6455), read as its bytes arrive.
//!
//! tungstenite parses the headers, but not the payloads, since it would buffer each message whole and so let any
//! unauthenticated peer pin megabytes. Here only a header or a control frame's payload is ever kept.

use std::io::{self, Cursor};

use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Control, Data, OpCode};

/// The longest frame header.
pub const MAX_HEADER: usize = 14;
/// The longest payload of a control frame.
const MAX_CONTROL: u64 = 125;

/// The opcode of a text message.
pub const TEXT: OpCode = OpCode::Data(Data::Text);
/// The opcode of a binary message.
pub const BINARY: OpCode = OpCode::Data(Data::Binary);
/// The opcode of a ping.
pub const PING: OpCode = OpCode::Control(Control::Ping);
/// The opcode of a pong.
pub const PONG: OpCode = OpCode::Control(Control::Pong);
/// A server's whole frame that closes with status 1000.
pub const CLOSE: &[u8] = b"\x88\x02\x03\xe8";
/// The same with status 1002, for a client that broke the protocol.
pub const CLOSE_BROKEN: &[u8] = b"\x88\x02\x03\xea";

/// Appends a server's frame whose payload is `parts`, one after the other.
pub fn write_frame(out: &mut Vec<u8>, opcode: OpCode, parts: &[&[u8]]) {
    write_masked(out, opcode, parts, None);
}

/// The same with a `mask`, which a client must give.
pub fn write_masked(out: &mut Vec<u8>, opcode: OpCode, parts: &[&[u8]], mask: Option<[u8; 4]>) {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    out.reserve(MAX_HEADER + length);
    FrameHeader { opcode, mask, ..FrameHeader::default() }.format(length as u64, out).expect("a Vec takes any bytes");
    let start = out.len();
    parts.iter().for_each(|part| out.extend_from_slice(part));
    if let Some(mut mask) = mask {
        apply_mask(&mut out[start..], &mut mask);
    }
}

/// What a [`Deframer`] finds. Pongs are skipped.
#[derive(Debug, PartialEq)]
pub enum Piece<'a> {
    /// Part of a text or binary message.
    Data {
        /// The payload, unmasked.
        bytes: &'a [u8],
        /// Whether the message ends here.
        is_last: bool,
    },
    /// A ping, and its payload.
    Ping(Vec<u8>),
    /// A Close frame.
    Close,
}

/// The frame whose payload is arriving.
struct Frame {
    opcode: OpCode,
    is_final: bool,
    mask: Option<[u8; 4]>,
    left: u64,
}

/// Reads one direction of a connection. By default it is a server's, and takes text and binary messages.
#[derive(Default)]
pub struct Deframer {
    /// A client's frames must be masked, and a server's must not.
    is_client: bool,
    refuses_text: bool,
    /// A header, or a control frame's payload, that is not yet whole.
    partial: Vec<u8>,
    frame: Option<Frame>,
    is_in_message: bool,
}

impl Deframer {
    /// A client's or a server's, for which a text message is an error.
    pub fn binary(is_client: bool) -> Self {
        Self { is_client, refuses_text: true, ..Self::default() }
    }

    /// Takes the next piece off the front of `input`, unmasked in place. `None` means that all of it is used up.
    pub fn next<'a>(&mut self, input: &mut &'a mut [u8]) -> io::Result<Option<Piece<'a>>> {
        loop {
            if self.frame.is_none() {
                self.frame = self.header(input)?;
            }
            let Some(frame) = self.frame.as_mut().filter(|frame| frame.left == 0 || !input.is_empty()) else {
                return Ok(None);
            };
            let bytes = take(input, frame.left.min(input.len() as u64) as usize);
            if let Some(mask) = &mut frame.mask {
                apply_mask(bytes, mask);
            }
            frame.left -= bytes.len() as u64;
            let (opcode, is_last) = (frame.opcode, frame.left == 0 && frame.is_final);
            self.frame.take_if(|frame| frame.left == 0);
            if let OpCode::Data(_) = opcode {
                return Ok(Some(Piece::Data { bytes, is_last }));
            }
            self.partial.extend_from_slice(bytes);
            match opcode {
                _ if !is_last => {}
                PING => return Ok(Some(Piece::Ping(std::mem::take(&mut self.partial)))),
                PONG => self.partial.clear(),
                _ => return Ok(Some(Piece::Close)),
            }
        }
    }

    fn header(&mut self, input: &mut &mut [u8]) -> io::Result<Option<Frame>> {
        let held = self.partial.len();
        self.partial.extend(input.iter().take(MAX_HEADER - held));
        let mut cursor = Cursor::new(&self.partial);
        let Some((header, left)) = FrameHeader::parse(&mut cursor).map_err(io::Error::other)? else {
            take(input, self.partial.len() - held);
            return Ok(None);
        };
        take(input, cursor.position() as usize - held);
        self.partial.clear();
        let FrameHeader { opcode, is_final, mask, .. } = header;
        let is_in_order = match opcode {
            TEXT if self.refuses_text => return Err(io::Error::other("the peer sent a text message")),
            OpCode::Control(_) => is_final && left <= MAX_CONTROL,
            OpCode::Data(kind) => std::mem::replace(&mut self.is_in_message, !is_final) == (kind == Data::Continue),
        };
        if !is_in_order || header.rsv1 || header.rsv2 || header.rsv3 || mask.is_some() == self.is_client {
            return Err(io::Error::other("the peer sent a malformed WebSocket frame"));
        }
        Ok(Some(Frame { opcode, is_final, mask, left }))
    }
}

fn take<'a>(input: &mut &'a mut [u8], count: usize) -> &'a mut [u8] {
    let (front, rest) = std::mem::take(input).split_at_mut(count);
    *input = rest;
    front
}

/// Leaves `mask` rotated for the bytes that follow.
fn apply_mask(bytes: &mut [u8], mask: &mut [u8; 4]) {
    let (words, rest) = bytes.as_chunks_mut::<16>();
    let key = u128::from_ne_bytes(std::array::from_fn(|i| mask[i % 4]));
    words.iter_mut().for_each(|word| *word = (u128::from_ne_bytes(*word) ^ key).to_ne_bytes());
    rest.iter_mut().zip(key.to_ne_bytes()).for_each(|(byte, key)| *byte ^= key);
    mask.rotate_left(rest.len() % 4);
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// RFC 6455's masked "Hello", as the frame that `first` makes it.
    fn hello(first: u8) -> [u8; 11] {
        [first, 0x85, 0x37, 0xfa, 0x21, 0x3d, 0x7f, 0x9f, 0x4d, 0x51, 0x58]
    }

    fn read(bytes: &mut [u8], at_once: usize) -> io::Result<String> {
        let (mut deframer, mut seen) = (Deframer::default(), String::new());
        for mut input in bytes.chunks_mut(at_once) {
            while let Some(piece) = deframer.next(&mut input)? {
                seen += &match piece {
                    Piece::Data { bytes, is_last } => bytes.escape_ascii().to_string() + if is_last { "." } else { "" },
                    Piece::Ping(bytes) => format!("({})", bytes.escape_ascii()),
                    Piece::Close => return Ok(seen + "!"),
                };
            }
            assert!(deframer.partial.len() <= MAX_CONTROL as usize);
        }
        Ok(seen)
    }

    #[test]
    fn frames_read_the_same_however_they_are_cut() {
        let empty = [0x82, 0x80, 1, 2, 3, 4];
        let bytes = [&hello(0x01)[..], &hello(0x89), &hello(0x8a), &hello(0x80), &empty, &hello(0x88)].concat();
        for at_once in 1..=bytes.len() {
            assert_eq!(read(&mut bytes.clone(), at_once).unwrap(), "Hello(Hello)Hello..!");
        }
    }

    #[test]
    fn the_longest_ping_is_all_that_is_buffered() {
        let mut bytes = Vec::new();
        write_masked(&mut bytes, BINARY, &[&[b'a'; 70_000]], Some([1, 2, 3, 4]));
        write_masked(&mut bytes, PING, &[&[b'b'; 125]], Some([1, 2, 3, 4]));
        for at_once in [1, 17, 1000] {
            assert_eq!(
                read(&mut bytes.clone(), at_once).unwrap(),
                format!("{}.({})", "a".repeat(70_000), "b".repeat(125))
            );
        }
    }

    #[test]
    fn broken_frames_are_errors_and_noise_is_harmless() {
        assert!([0x80, 0x09, 0xc1, 0x83].iter().all(|&first| read(&mut hello(first), 4).is_err()));
        assert!(read(&mut [0x81, 0x00], 4).is_err());
        let (mut rng, mut noise) = (StdRng::seed_from_u64(1), [0; 64]);
        for at_once in (1..20).cycle().take(5000) {
            rng.fill_bytes(&mut noise);
            noise[0] &= 0x8b;
            _ = read(&mut noise, at_once);
        }
    }
}
