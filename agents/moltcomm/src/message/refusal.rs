//! Why a frame is not accepted, and the ERROR that says so.

use serde_json::Value;

use crate::limits::MAX_LABEL;
use crate::{Body, Id};

/// The codes of ERROR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    /// Bad JSON, a missing field, or too many bytes.
    BadFrame,
    /// A bad signature or id.
    BadSig,
    /// A clock that is too far off, or an expired record.
    BadTs,
    /// This `(from, id)` was seen before. From a DIRECT's recipient, it means delivered.
    Replay,
    /// Too much at once; try later.
    RateLimit,
    /// A recipient that is neither hosted nor reachable.
    NotForMe,
    /// An unknown version or type.
    Unsupported,
}

impl Code {
    /// The code as it is sent.
    pub fn as_str(self) -> &'static str {
        ["BAD_FRAME", "BAD_SIG", "BAD_TS", "REPLAY", "RATE_LIMIT", "NOT_FOR_ME", "UNSUPPORTED"][self as usize]
    }

    pub(crate) fn body(self, reference: Option<&str>, detail: &str) -> Body {
        Body::Error { reference: reference.map(Into::into), code: self.as_str().into(), detail: Some(detail.into()) }
    }
}

/// Why a frame is not accepted, and what its ERROR needs.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {detail}", code.as_str())]
pub struct Refusal {
    /// The rule that it broke.
    pub code: Code,
    /// How, in words that quote nothing of the frame.
    pub detail: String,
    pub(crate) reference: Option<String>,
    pub(crate) sender: Option<Id>,
    /// An ERROR is never answered, or two nodes could trade them for ever.
    pub(crate) is_of_error: bool,
}

impl Refusal {
    /// A refusal of whatever `value` claims to be.
    pub(crate) fn of(value: &Value, code: Code, detail: impl Into<String>) -> Self {
        let label = |name| value[name].as_str().filter(|text| text.len() <= MAX_LABEL).map(str::to_owned);
        let (reference, sender, is_of_error) = (label("id"), label("from").map(Id), value["t"] == "ERROR");
        Self { code, detail: detail.into(), reference, sender, is_of_error }
    }
}
