//! JSON-RPC's error object.

use std::fmt::Display;

use animesh_p2p::topics::TopicError;
use serde::{Deserialize, Serialize};

use crate::limits::MAX_ERROR;

/// What the node made of one call.
pub type CallResult<T> = Result<T, RpcError>;

/// The error with which a node answers a call.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct RpcError {
    #[serde(default)]
    pub code: i32,
    pub message: String,
}

impl RpcError {
    pub(crate) const PARSE: i32 = -32700;
    pub(crate) const INVALID_REQUEST: i32 = -32600;
    pub(crate) const NO_SUCH_METHOD: i32 = -32601;
    const INVALID_PARAMS: i32 = -32602;
    pub(crate) const INTERNAL: i32 = -32603;
    const REFUSED: i32 = -32000;
    pub(crate) const NEEDS_TOKEN: i32 = -32001;

    pub(crate) fn new(code: i32, message: impl Display) -> Self {
        Self { code, message: message.to_string().chars().take(MAX_ERROR).collect() }
    }

    pub(crate) fn needs_token(what: &str) -> Self {
        let message =
            format!("{what} needs `Authorization: Bearer` with the content of rpc.token in the data directory");
        Self::new(Self::NEEDS_TOKEN, message)
    }

    /// Whether a node that is just starting or stopping gives this: for a token that is out of date, or as it goes.
    pub(crate) fn may_pass(&self) -> bool {
        self.code == Self::NEEDS_TOKEN || self.message == TopicError::Stopped.to_string()
    }

    /// The parameters are malformed.
    pub(crate) fn params(message: impl Display) -> Self {
        Self::new(Self::INVALID_PARAMS, message)
    }

    /// One parameter is malformed.
    pub(crate) fn param(name: &str, why: impl Display) -> Self {
        Self::params(format!("`{name}`: {why}"))
    }

    pub(crate) fn missing(name: &str) -> Self {
        Self::params(format!("the parameter `{name}` is missing"))
    }

    /// The call was understood, and breaks a rule or cannot be done.
    pub(crate) fn refused(message: impl Display) -> Self {
        Self::new(Self::REFUSED, message)
    }
}
