//! Types that several groups of methods share.

use animesh_wire::{HexError, parse_hex, to_hex};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::error::{CallResult, RpcError};

/// Bytes in hex.
// They are decoded in a step of their own, which for a blob is taken on a blocking thread.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("pattern" = "^(0x)?[0-9a-fA-F]*$"))]
pub struct Hex(pub String);

impl Hex {
    pub fn encode(bytes: &[u8]) -> Self {
        Self(to_hex(bytes))
    }

    pub fn decode(&self) -> Result<Vec<u8>, HexError> {
        parse_hex(&self.0)
    }

    pub(crate) fn decode_param(&self, name: &str) -> CallResult<Vec<u8>> {
        self.decode().map_err(|why| RpcError::param(name, why))
    }
}

/// An object whose fields are not described here.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(with = "Map<String, Value>")]
pub struct JsonObject(pub Value);
