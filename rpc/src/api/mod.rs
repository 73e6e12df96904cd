//! One request type for each method, which names its response type.
//!
//! The server's dispatch, the client and the OpenRPC document are all made from these declarations.

#![allow(missing_docs, reason = "fields have the JSON's names, which docs/ explains with their methods")]

mod agents;
mod chain;
mod error;
mod method;
mod node;
mod rooms;
mod services;
mod topics;
mod values;
mod wish;

pub use agents::*;
pub use chain::*;
pub use error::{CallResult, RpcError};
pub use method::Method;
pub(crate) use method::{Access, Signature};
pub use node::*;
pub use rooms::*;
pub use services::*;
pub use topics::*;
pub use values::{Hex, JsonObject, Lazy, Ticket};
pub use wish::*;
