//! The message inside every envelope, and the fault that ends a conversation.

use std::io;
use std::time::Duration;

use animesh_guard::printable;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::codes::{ErrorCode, Stage};
use crate::limits::{MAX_UNPACKED, MAX_UNPACKED_GIFT};
use crate::pack::{self, Bytes, Payload, payload};
use crate::wipe::{Plain, wipe};

/// The protocol's version, in every envelope.
pub(crate) const VERSION: u8 = 2;
/// What sealing adds. A message that is cut into pieces counts as one.
pub(crate) const TAG: usize = 16;

/// Decides whether a message of some size is sent.
pub(crate) trait Allowed: FnOnce(usize) -> Result<(), Fault> {}

impl<F: FnOnce(usize) -> Result<(), Fault>> Allowed for F {}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Message {
    pub stage: Stage,
    pub counter: u32,
    pub timestamp: u32,
    pub from: String,
    pub to: String,
    pub payload: Payload,
}

impl Message {
    /// Its bytes, unless they would be over its stage's limit.
    pub fn encode(self, bytes: Bytes, allowed: impl Allowed) -> Result<Plain, Fault> {
        let Self { stage, counter, timestamp, from, to, payload } = self;
        let fields = [json!(stage), counter.into(), timestamp.into(), from.into(), to.into(), payload.into()];
        let (value, mut encoded) = (Value::Array(fields.into()), Plain::default());
        pack::write(&mut encoded, &value, bytes);
        wipe(value);
        check_size(Some(stage), encoded.len(), usize::MAX)?;
        allowed(encoded.len() + TAG).map(|()| encoded)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Fault> {
        let memory = if Self::stage_of(bytes) == Some(Stage::Gift) { MAX_UNPACKED_GIFT } else { MAX_UNPACKED };
        let value = pack::decode_within(bytes, memory).map_err(Fault::unreadable)?;
        Self::from_value(value).ok_or_else(|| Fault::unreadable("it is not [stage, counter, time, from, to, map]"))
    }

    fn from_value(value: Value) -> Option<Self> {
        let Value::Array(fields) = value else { return None };
        let [stage, counter, timestamp, Value::String(from), Value::String(to), Value::Object(payload)] =
            <[Value; 6]>::try_from(fields).ok()?
        else {
            return None;
        };
        let number = |value: Value| value.as_u64()?.try_into().ok();
        let stage = Stage::from_code(stage.as_u64()?)?;
        Some(Self { stage, counter: number(counter)?, timestamp: number(timestamp)?, from, to, payload })
    }

    /// The stage of the message that starts with these bytes.
    pub fn stage_of(mut start: &[u8]) -> Option<Stage> {
        rmp::decode::read_array_len(&mut start).ok().filter(|&fields| fields == 6)?;
        Stage::from_code(rmp::decode::read_int(&mut start).ok()?)
    }
}

/// Holds a plaintext's length to its stage's limit, if the stage is known, and to `cap`.
pub(crate) fn check_size(stage: Option<Stage>, length: usize, cap: usize) -> Result<(), Fault> {
    let (max, size) = (stage.map_or(cap, Stage::limit).min(cap), length.saturating_add(TAG));
    if size <= max {
        return Ok(());
    }
    let what = stage.map_or("message".into(), |stage| stage.to_string());
    let why = format!("a {what} of {size} bytes is over the limit of {max}; send a document reference instead");
    Err(Fault::new(ErrorCode::MessageTooLarge, why).with(json!({"max": max, "received": size, "stage": stage})))
}

/// Why a conversation ended badly: the payload of an ERROR, whichever side found it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[error("{} ({code})", printable(msg))]
pub struct Fault {
    /// Its kind.
    #[serde(default = "task_failed")]
    pub code: ErrorCode,
    /// A sentence for people.
    #[serde(default)]
    pub msg: String,
    /// Details for programs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub det: Option<Payload>,
    /// Whether asking again may help.
    #[serde(default)]
    pub recov: bool,
}

fn task_failed() -> ErrorCode {
    ErrorCode::TaskFailed
}

impl Fault {
    /// A fault with no details.
    pub fn new(code: ErrorCode, msg: impl Into<String>) -> Self {
        use ErrorCode::*;
        Self { code, msg: msg.into(), det: None, recov: matches!(code, Timeout | ConnectionLost | InternalError) }
    }

    pub(crate) fn with(self, details: Value) -> Self {
        Self { det: Some(payload(details)), ..self }
    }

    pub(crate) fn invalid(why: impl Into<String>) -> Self {
        Self::new(ErrorCode::InvalidFormat, why)
    }

    pub(crate) fn unreadable(why: &str) -> Self {
        Self::invalid(format!("a message cannot be read: {why}"))
    }

    pub(crate) fn undecryptable() -> Self {
        Self::new(ErrorCode::EncryptionFailed, "a message does not decrypt")
    }

    pub(crate) fn timeout(stage: Stage, time: Duration) -> Self {
        Self::new(ErrorCode::Timeout, format!("no {stage} came within {time:.0?}")).with(json!({"at_stage": stage}))
    }

    /// What the other side's ERROR says, however it is put.
    pub(crate) fn from_payload(mut payload: Payload) -> Self {
        let code = payload.get("code").and_then(|code| ErrorCode::deserialize(code).ok());
        Self {
            code: code.unwrap_or(ErrorCode::InternalError),
            msg: payload.get("msg").and_then(Value::as_str).unwrap_or("the other side gave no reason").into(),
            det: payload.remove("det").and_then(|details| serde_json::from_value(details).ok()),
            recov: payload.get("recov") == Some(&Value::Bool(true)),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::new(ErrorCode::ConnectionLost, "the other side hung up"),
            io::ErrorKind::TimedOut => Self::new(ErrorCode::Timeout, error.to_string()),
            _ => Self::new(ErrorCode::ConnectionLost, error.to_string()),
        }
    }
}

#[test]
fn each_stage_holds_its_limit_to_the_byte() {
    for (stage, max) in (1..).zip([2048, 2048, 204_800, 20_480, 2048, 20_971_520, 4096]) {
        assert_eq!(check_size(Stage::from_code(stage), max - TAG, usize::MAX), Ok(()));
        let fault = check_size(Stage::from_code(stage), max - TAG + 1, usize::MAX).unwrap_err();
        let details = json!({"max": max, "received": max + 1, "stage": stage});
        assert_eq!(json!([fault.code, fault.det, fault.recov]), json!([9, details, false]));
    }
}
