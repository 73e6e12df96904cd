//! WebSocket frames as one stream of bytes. Message boundaries mean nothing, so a message has no limit.

use animesh_guard::websocket::{Deframer, Piece, write_masked};
use tokio_tungstenite::tungstenite::protocol::frame::coding::OpCode;

use crate::link::StreamError;

/// One direction of a connection.
pub(super) struct Unframer {
    deframer: Deframer,
    /// The payload of the latest ping, until it is answered.
    pub(super) ping: Option<Vec<u8>>,
    /// Why nothing more will be read.
    pub(super) end: Option<StreamError>,
}

impl Unframer {
    /// For frames that must be masked, as a client's are, or must not be.
    pub(super) fn new(is_masked: bool) -> Self {
        Self { deframer: Deframer::binary(!is_masked), ping: None, end: None }
    }

    /// Moves the binary payload in `buffer` to its front, and returns its length.
    pub(super) fn strip(&mut self, buffer: &mut [u8]) -> usize {
        let (total, mut read, mut written) = (buffer.len(), 0, 0);
        while self.end.is_none() {
            let (mut rest, mut length) = (&mut buffer[read..], 0);
            match self.deframer.next(&mut rest) {
                Ok(None) => break,
                Ok(Some(Piece::Data { bytes, .. })) => length = bytes.len(),
                Ok(Some(Piece::Ping(ping))) => self.ping = Some(ping),
                Ok(Some(Piece::Close)) => self.end = Some(StreamError::Finished),
                Err(error) => self.end = Some(error.into()),
            }
            read = total - rest.len();
            buffer.copy_within(read - length..read, written);
            written += length;
        }
        written
    }
}

/// One whole frame.
pub(super) fn frame(opcode: OpCode, payload: &[u8], mask: Option<[u8; 4]>) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_masked(&mut bytes, opcode, &[payload], mask);
    bytes
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};
    use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data};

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
                assert_eq!((unframer.ping, unframer.end), (Some(b"there?".to_vec()), Some(StreamError::Finished)));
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
            assert!(matches!(unframer.end, Some(StreamError::Lost(_))), "{fault:?}");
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
