//! Frames that the reference implementation made or refused.

use animesh_mxp::{Flags, Frame, FrameError, Header, Kind, TraceId};
use serde_json::Value;

pub fn vectors() -> Value {
    serde_json::from_str(include_str!("../../../../tests/vectors/mxp.json")).unwrap()
}

pub fn bytes(hex: &Value) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap()
}

#[test]
fn valid_frames_are_reproduced_and_decoded_in_place() {
    for case in vectors()["valid"].as_array().unwrap() {
        let number = |key: &str| u64::from_be_bytes(bytes(&case[key]).try_into().unwrap());
        let byte = |key: &str| case[key].as_u64().unwrap() as u8;
        let (kind, flags) = (Kind::new(byte("type")).unwrap(), Flags::new(byte("flags")).unwrap());
        let header = Header { kind, flags, id: number("message_id"), trace: TraceId(number("trace_id")) };
        let (payload, mut encoded) = (bytes(&case["payload"]), Vec::new());
        header.encode(&[&payload], &mut encoded).unwrap();
        assert_eq!(encoded, bytes(&case["hex"]), "{}", case["name"]);
        assert_eq!(format!("{kind:?}"), case["type_name"]);

        let frame = Frame::decode(&encoded).unwrap();
        assert_eq!(frame, Frame { header, payload: &payload });
        assert_eq!(frame.payload.as_ptr(), encoded[32..].as_ptr());
        assert!((0..encoded.len()).all(|cut| Frame::decode(&encoded[..cut]) == Err(FrameError::Truncated)));
    }
}

#[test]
fn the_largest_frame_passes_and_one_more_byte_does_not() {
    let case = &vectors()["largest"];
    let payload = vec![0; case["payload_length"].as_u64().unwrap() as usize];
    let whole = [bytes(&case["header"]), payload.clone(), bytes(&case["checksum"])].concat();
    let (header, mut encoded) = (Frame::decode(&whole).unwrap().header, Vec::new());
    assert_eq!(header.encode(&[&payload, &[0]], &mut encoded), Err(FrameError::TooLarge(16_777_217)));
    header.encode(&[&payload], &mut encoded).unwrap();
    assert!(encoded == whole);
}

#[test]
fn invalid_frames_are_refused_for_the_reference_s_reason() {
    for case in vectors()["invalid"].as_array().unwrap() {
        let reason = match Frame::decode(&bytes(&case["hex"])) {
            Ok(frame) => {
                assert!(case["name"] == "custom type" && frame.header.kind.is_custom());
                continue;
            }
            Err(FrameError::Magic) => Some("InvalidMagic"),
            Err(FrameError::Kind(_)) => Some("InvalidMessageType"),
            Err(FrameError::Flags(_)) => Some("InvalidFlags"),
            Err(FrameError::Reserved) => Some("ReservedFieldNonZero"),
            Err(FrameError::TooLarge(_)) => Some("PayloadTooLarge"),
            Err(FrameError::Truncated) => Some("BufferTooSmall"),
            Err(FrameError::Checksum) => Some("ChecksumMismatch"),
            // The reference lets these pass.
            Err(FrameError::Trailing(_)) => None,
        };
        assert_eq!(reason, case["reference_error"].as_str(), "{}", case["name"]);
    }
}
