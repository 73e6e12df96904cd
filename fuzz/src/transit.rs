//! A connection's first bytes at the transit relay or the mailbox: the relay's request, HTTP, and WebSocket frames.
//!
//! A relay request has one spelling. Frames hold the same, however their bytes are split up on the way.

use animesh_mailbox::fuzzing::{deframe, http_request, transit_request};

use crate::check::holds_at_most;
use crate::input::Input;

pub fn run(input: &mut Input) {
    let (step, mut bytes) = (1 + input.below(20), input.0);
    if let Some((length, upgrade)) = holds_at_most(1024 + 4 * bytes.len(), || http_request(bytes)) {
        assert_eq!(http_request(&bytes[..length - 1]), None);
        assert!(upgrade.is_none_or(|answer| answer.split(|&byte| byte == b'\n').count() == 6), "a header is forged");
        bytes = &bytes[length..];
    }
    let whole = holds_at_most(1024 + 32 * bytes.len(), || deframe(bytes.to_vec(), bytes.len().max(1)));
    assert_eq!(deframe(bytes.to_vec(), step), whole);
    assert!(whole.pings.iter().all(|ping| ping.len() <= 125));
    for line in [bytes, &whole.data] {
        if let Some((token, side)) = transit_request(line) {
            let side = side.map(|side| format!(" for side {side}")).unwrap_or_default();
            assert_eq!((token.len(), format!("please relay {token}{side}\n").as_bytes()), (64, line));
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let line = format!("please relay {} for side {}\n", "ab".repeat(32), "0c".repeat(8));
    let http = "GET /v1?a HTTP/1.1\r\nUpgrade: WebSocket\r\nSec-WebSocket-Key: a\r\nX-Forwarded-For: a, ::1\r\n\r\n";
    let frame = |first: u8, content: &[u8]| [&[first, 0x80 | content.len() as u8, 0, 0, 0, 0], content].concat();
    let (front, back) = line.as_bytes().split_at(9);
    let frames =
        [frame(0x02, front), frame(0x89, b"ping"), frame(0x8a, b""), frame(0x80, back), frame(0x88, b"")].concat();
    let long = [&b"\x82\xfe\x00\x80mask"[..], &[7; 128], b"\x82\xff\0\0\0\0\0\x01\0\0mask"].concat();
    [line.as_bytes(), &[http.as_bytes(), &frames].concat(), &long].map(|bytes| [&[2], bytes].concat()).into()
}
