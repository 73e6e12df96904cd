//! Types that several groups of methods share.

use std::net::SocketAddr;

use std::marker::PhantomData;

use animesh_wire::{HexError, parse_hex, to_hex};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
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

/// A parameter whose type is checked only if it is used. Clients of Ethereum's RPC send options after any topic.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(with = "T", bound = "T: JsonSchema", inline)]
pub struct Lazy<T>(Value, #[serde(skip)] PhantomData<T>);

impl<T: DeserializeOwned> Lazy<T> {
    pub(crate) fn get(self, name: &str) -> CallResult<T> {
        T::deserialize(self.0).map_err(|why| RpcError::param(name, why))
    }
}

/// Where to connect on loopback, and the bytes to start with.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Ticket {
    pub address: SocketAddr,
    pub ticket: Hex,
}

impl From<(SocketAddr, [u8; 32])> for Ticket {
    fn from((address, ticket): (SocketAddr, [u8; 32])) -> Self {
        Self { address, ticket: Hex::encode(&ticket) }
    }
}
