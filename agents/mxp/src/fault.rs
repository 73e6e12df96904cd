//! The payload of an Error: a code for programs and a sentence for people.

use std::borrow::Cow;
use std::fmt;

use animesh_guard::printable;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::limits::{MAX_ERROR_TEXT, MAX_REGISTRY_PAYLOAD};
use crate::{Frame, FrameError};

/// An error's code: one of the constants, or an agent's own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Code(pub Cow<'static, str>);

macro_rules! codes {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        impl Code {
            $($(#[$doc])* pub const $name: Self = Self(Cow::Borrowed(stringify!($name)));)*
        }
    };
}

codes! {
    /// The bytes were not a frame.
    BAD_FRAME,
    /// The payload does not have its type's layout.
    BAD_PAYLOAD,
    /// The frame is more than the next session carries.
    TOO_LARGE,
    /// The id is a card's, or someone else registered it first.
    ID_TAKEN,
    /// No agent has the id.
    NOT_FOUND,
    /// The agent has left, or nothing serves it.
    AGENT_GONE,
    /// The agent takes requests only from its contacts.
    FORBIDDEN,
    /// The id is claimed at more than one node.
    AMBIGUOUS,
    /// The session to a node could not be made, or was lost.
    UNREACHABLE,
    /// No answer came in time.
    TIMEOUT,
    /// A queue, a table or a rate is used up.
    BUSY,
    /// The stream is not open in that direction, or its id is in use.
    BAD_STREAM,
    /// The frame is not taken on this kind of session.
    UNSUPPORTED,
    /// The agent could not do it, or gave it up.
    FAILED,
}

/// Why a request failed. It is shown with what could steer a terminal escaped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fault {
    /// The sentence.
    pub error: String,
    /// The code.
    pub code: Code,
    /// The stream that this ends, if any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream: Option<Uuid>,
}

impl Fault {
    /// A fault with this code and sentence.
    pub fn new(code: Code, error: impl fmt::Display) -> Self {
        Self { error: error.to_string().chars().take(MAX_ERROR_TEXT).collect(), code, stream: None }
    }

    pub(crate) fn ending(self, stream: Uuid) -> Self {
        Self { stream: Some(stream), ..self }
    }

    /// What an Error frame says. One that is not in our form is kept as text.
    pub(crate) fn of(frame: Frame<'_>) -> Self {
        let payload = frame.unpack(MAX_REGISTRY_PAYLOAD).unwrap_or_default();
        match serde_json::from_slice(&payload) {
            Ok(Self { error, code, stream }) => Self { stream, ..Self::new(code, error) },
            Err(_) => Self::new(Code::FAILED, String::from_utf8_lossy(&payload)),
        }
    }

    pub(crate) fn to_json(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}

impl From<FrameError> for Fault {
    fn from(error: FrameError) -> Self {
        Self::new(if matches!(error, FrameError::TooLarge(_)) { Code::TOO_LARGE } else { Code::BAD_FRAME }, error)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.64}: {}", printable(&self.code.0), printable(&self.error))
    }
}

impl std::error::Error for Fault {}
