//! The chain as a service on an endpoint: import, sync, serving, the local journal, blobs and the miner.
//!
//! [`ChainService`] routes each message to the part that wants it. The parts share the chain and the endpoint, and
//! learn of a new head as listeners of the importer. A node without a chain has a [`Backend`] that only reports.

mod backend;
mod blobs;
mod error;
mod events;
mod import;
mod journal;
mod keyless;
mod limits;
mod metrics;
mod mining;
mod readiness;
mod relay;
mod report;
mod serve;
mod service;
mod shared;
mod sync;
#[cfg(test)]
mod tests;

pub use backend::Backend;
pub use blobs::open_blob_store;
pub use error::ChainError;
pub use metrics::Arrival;
pub use report::{Event, Status, SyncStatus, TxStatus};
pub use service::ChainService;
pub use shared::ChainConfig;
