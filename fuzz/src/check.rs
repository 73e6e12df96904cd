//! Properties that several targets check.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use animesh_wire::{Features, FrameHeader, Message};

/// Every extension, with CBOR held to its canonical form.
pub const STRICTEST: Features = Features(
    Features::BLOBS.0
        | Features::MESH.0
        | Features::DISCOVERY.0
        | Features::AGENTS.0
        | Features::SERVICES.0
        | Features::TOPICS.0
        | Features::TREES.0
        | Features::KEYLESS_TXS.0
        | Features::PARTIAL_BLOBS.0
        | Features::STRICT_CBOR.0,
);

/// Runs `work`, which may at no moment hold more than `limit` bytes of heap.
#[track_caller]
pub fn holds_at_most<T>(limit: usize, work: impl FnOnce() -> T) -> T {
    let mut result = None;
    let held = allocation_counter::measure(|| result = Some(work())).bytes_max;
    assert!(held <= limit as u64, "{held} bytes were held, and {limit} are allowed");
    result.expect("the work has run")
}

/// Drops `machine`, which may hold no more than `limit` bytes of heap by now.
#[track_caller]
pub fn keeps_at_most<T>(limit: usize, machine: T) {
    let kept = -allocation_counter::measure(|| drop(machine)).bytes_current;
    assert!(kept <= limit as i64, "{kept} bytes are kept, and {limit} are allowed");
}

/// Sends `message` to the strictest of peers, which must read the same message.
#[track_caller]
pub fn arrives(message: &Message, codec: Features) -> Message {
    let (encoded, features) = (message.encode(), STRICTEST | codec);
    let (header, carried) = encoded.frame(1, features);
    let frame = [&header.to_bytes(), carried].concat();
    let (header, carried) = FrameHeader::split(&frame).expect("a frame has a header");
    match Message::from_frame(&header, carried, features) {
        Ok(Some(arrived)) if arrived.encode().payload.bytes() == encoded.payload.bytes() => arrived,
        other => panic!("{message:?} arrives as {other:?}"),
    }
}

/// Text that parses is written in a form that parses to the same value. Other text gets a line that is safe to print.
#[track_caller]
pub fn reads_back<T: FromStr<Err: Display> + Display + Debug + PartialEq>(text: &str) {
    match text.parse::<T>() {
        Ok(value) => {
            let again = value.to_string().parse::<T>().map_err(|error| error.to_string());
            assert_eq!(again.as_ref(), Ok(&value), "{text:?} is written as {:?}", value.to_string());
        }
        Err(error) => is_one_line(error),
    }
}

/// A refusal cannot forge a line of the log, or command a terminal.
#[track_caller]
pub fn is_one_line(refusal: impl Display) {
    let text = refusal.to_string();
    assert!(!text.is_empty() && !text.contains(char::is_control), "{text:?} is not one plain line");
}
