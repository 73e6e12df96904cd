//! Takes the payload out of WebSocket frames as their bytes arrive.
//!
//! tungstenite gathers a whole message before it gives any of it, so each stranger could make it hold megabytes. Here
//! boundaries mean nothing, so only a header and the payload of a ping are ever kept, and a message has no limit.

use std::io::Cursor;

use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

use crate::link::End;

/// The longest header, and the longest payload of a control frame, by RFC 6455.
const MAX_HEADER: usize = 14;
const MAX_CONTROL: u64 = 125;

/// One direction of a connection.
pub(super) struct Unframer {
    /// Whether frames must be masked, as a client's are, or must not be.
    is_masked: bool,
    /// The part of a header, or of a ping's payload, that has come.
    kept: Vec<u8>,
    frame: Option<Frame>,
    /// Whether a message has begun and not ended.
    in_message: bool,
    /// The payload of the latest ping, until it is answered.
    pub(super) ping: Option<Vec<u8>>,
    /// Why nothing more will be read.
    pub(super) end: Option<End>,
}

struct Frame {
    opcode: OpCode,
    left: u64,
    /// Turned so that it starts at the next byte.
    mask: Option<[u8; 4]>,
}

impl Unframer {
    pub(super) fn new(is_masked: bool) -> Self {
        Self { is_masked, kept: Vec::new(), frame: None, in_message: false, ping: None, end: None }
    }

    /// Moves the binary payload among `bytes` to their front, and returns its length.
    pub(super) fn strip(&mut self, bytes: &mut [u8]) -> usize {
        let (mut read, mut written) = (0, 0);
        while self.end.is_none() {
            let Some(frame) = &mut self.frame else {
                if read == bytes.len() {
                    break;
                }
                match self.read_header(&bytes[read..]) {
                    Ok(used) => read += used,
                    Err(end) => self.end = Some(end),
                }
                continue;
            };
            let part = read..read + frame.left.min((bytes.len() - read) as u64) as usize;
            (read, frame.left) = (part.end, frame.left - part.len() as u64);
            if let Some(mask) = &mut frame.mask {
                apply_mask(&mut bytes[part.clone()], *mask);
                mask.rotate_left(part.len() % 4);
            }
            match frame.opcode {
                OpCode::Data(_) => {
                    bytes.copy_within(part.clone(), written);
                    written += part.len();
                }
                OpCode::Control(Control::Ping) => {
                    self.kept.extend_from_slice(&bytes[part]);
                    if frame.left == 0 {
                        self.ping = Some(std::mem::take(&mut self.kept));
                    }
                }
                OpCode::Control(_) => {}
            }
            if frame.left > 0 {
                break;
            }
            self.frame = None;
        }
        written
    }

    /// Returns how many of `bytes` belong to the header, which may not be whole yet.
    fn read_header(&mut self, bytes: &[u8]) -> Result<usize, End> {
        let before = self.kept.len();
        self.kept.extend_from_slice(&bytes[..bytes.len().min(MAX_HEADER - before)]);
        let mut cursor = Cursor::new(&self.kept);
        let Some((header, left)) = FrameHeader::parse(&mut cursor)? else { return Ok(self.kept.len() - before) };
        let used = cursor.position() as usize - before;
        self.kept.clear();
        let is_in_order = match header.opcode {
            OpCode::Control(Control::Close) => return Err(End::Finished),
            OpCode::Data(Data::Text) => return Err(End::Lost("the peer sent a text message".into())),
            OpCode::Control(_) => header.is_final && left <= MAX_CONTROL,
            OpCode::Data(data) => std::mem::replace(&mut self.in_message, !header.is_final) == (data == Data::Continue),
        };
        if !is_in_order || header.rsv1 || header.rsv2 || header.rsv3 || header.mask.is_some() != self.is_masked {
            return Err(End::Lost("the peer sent a malformed WebSocket frame".into()));
        }
        self.frame = Some(Frame { opcode: header.opcode, left, mask: header.mask });
        Ok(used)
    }
}

/// One whole frame.
pub(super) fn frame(opcode: OpCode, payload: &[u8], mask: Option<[u8; 4]>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(MAX_HEADER + payload.len());
    let header = FrameHeader { opcode, mask, ..FrameHeader::default() };
    header.format(payload.len() as u64, &mut bytes).expect("a vector takes any bytes");
    let start = bytes.len();
    bytes.extend_from_slice(payload);
    if let Some(mask) = mask {
        apply_mask(&mut bytes[start..], mask);
    }
    bytes
}

fn apply_mask(bytes: &mut [u8], mask: [u8; 4]) {
    let (words, rest) = bytes.as_chunks_mut::<16>();
    let wide = u128::from_ne_bytes(std::array::from_fn(|i| mask[i % 4]));
    words.iter_mut().for_each(|word| *word = (u128::from_ne_bytes(*word) ^ wide).to_ne_bytes());
    rest.iter_mut().enumerate().for_each(|(i, byte)| *byte ^= mask[i % 4]);
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const BINARY: OpCode = OpCode::Data(Data::Binary);
    const CONTINUE: OpCode = OpCode::Data(Data::Continue);
    const PING: OpCode = OpCode::Control(Control::Ping);
    const MASK: Option<[u8; 4]> = Some([1, 2, 3, 4]);

    fn unfinished(mut frame: Vec<u8>) -> Vec<u8> {
        frame[0] &= 0x7f;
        frame
    }

    fn strip_in_pieces(unframer: &mut Unframer, bytes: &[u8], size: usize) -> Vec<u8> {
        let strip = |piece: &[u8]| {
            let mut piece = piece.to_vec();
            let length = unframer.strip(&mut piece);
            assert!(unframer.kept.len() <= MAX_CONTROL as usize);
            piece.truncate(length);
            piece
        };
        bytes.chunks(size).flat_map(strip).collect()
    }

    #[test]
    fn fragments_and_pings_give_the_same_bytes_however_they_are_cut() {
        let payload = Vec::from_iter((0..70_300u32).map(|n| (n % 251) as u8));
        for mask in [None, MASK] {
            let frames = [
                unfinished(frame(BINARY, &payload[..3], mask)),
                frame(PING, b"there?", mask),
                unfinished(frame(CONTINUE, &[], mask)),
                frame(CONTINUE, &payload[3..300], mask),
                frame(OpCode::Control(Control::Pong), b"unasked", mask),
                frame(BINARY, &payload[300..], mask),
                frame(OpCode::Control(Control::Close), &[], mask),
                frame(BINARY, b"too late", mask),
            ];
            for size in [1, 2, 3, 7, 13, 17, 1000, 100_000] {
                let mut unframer = Unframer::new(mask.is_some());
                assert_eq!(strip_in_pieces(&mut unframer, &frames.concat(), size), payload);
                assert_eq!((unframer.ping, unframer.end), (Some(b"there?".to_vec()), Some(End::Finished)));
            }
        }
    }

    #[test]
    fn what_the_rfc_forbids_ends_the_stream() {
        let mut reserved_bit = frame(BINARY, b"", MASK);
        reserved_bit[0] |= 0x40;
        let faults = [
            reserved_bit,
            frame(BINARY, b"x", None),
            frame(OpCode::Data(Data::Text), b"x", MASK),
            frame(OpCode::Data(Data::Reserved(3)), b"x", MASK),
            frame(CONTINUE, b"x", MASK),
            unfinished(frame(BINARY, b"", MASK)).repeat(2),
            unfinished(frame(PING, b"x", MASK)),
            frame(PING, &[0; 126], MASK),
        ];
        for mut fault in faults {
            let mut unframer = Unframer::new(true);
            assert_eq!(unframer.strip(&mut fault), 0);
            assert!(matches!(unframer.end, Some(End::Lost(_))), "{fault:?}");
        }
    }

    #[test]
    fn damaged_frames_never_panic_and_do_not_depend_on_the_cuts() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let clean = [frame(PING, b"abc", MASK), frame(BINARY, &[7; 130], MASK), frame(BINARY, b"z", MASK)].concat();
        for _ in 0..3000 {
            let mut bytes = clean.clone();
            (0..3).for_each(|_| bytes[rng.random_range(0..20)] = rng.random());
            let [whole, cut] = [1000, rng.random_range(1..20)].map(|size| {
                let mut unframer = Unframer::new(true);
                (strip_in_pieces(&mut unframer, &bytes, size), unframer.ping, unframer.end)
            });
            assert_eq!(whole, cut);
        }
    }
}
