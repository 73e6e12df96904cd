//! The parsers and the server's machine without their sockets, for the targets in `fuzz/`.

pub use crate::server::fuzzing::{Client, Server};
use animesh_guard::websocket::{Deframer, Piece};

/// The token and the side.
pub fn transit_request(bytes: &[u8]) -> Option<(&str, Option<&str>)> {
    crate::relay::parse(bytes).ok()
}

/// The length of an HTTP request, and the answer that would upgrade it.
pub fn http_request(bytes: &[u8]) -> Option<(usize, Option<Vec<u8>>)> {
    crate::http::Request::parse(bytes).ok()?.map(|(request, length)| (length, request.upgrade()))
}

/// What WebSocket frames hold.
#[derive(Debug, Default, PartialEq)]
pub struct Deframed {
    pub data: Vec<u8>,
    pub message_ends: Vec<usize>,
    pub pings: Vec<Vec<u8>>,
    pub is_closed: bool,
    pub is_broken: bool,
}

/// Reads frames that arrive `step` bytes at a time.
pub fn deframe(mut bytes: Vec<u8>, step: usize) -> Deframed {
    let (mut deframer, mut all) = (Deframer::default(), Deframed::default());
    for mut input in bytes.chunks_mut(step) {
        while let Some(piece) = deframer.next(&mut input).transpose() {
            match piece {
                Ok(Piece::Data { bytes, is_last }) => {
                    all.data.extend(bytes);
                    all.message_ends.extend(is_last.then_some(all.data.len()));
                }
                Ok(Piece::Ping(ping)) => all.pings.push(ping),
                Ok(Piece::Close) => return Deframed { is_closed: true, ..all },
                Err(_) => return Deframed { is_broken: true, ..all },
            }
        }
    }
    all
}
