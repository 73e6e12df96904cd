//! A node's settings, one group a file. Each group writes what it was given over a [`animesh::Config`]'s defaults.

mod chain;
mod combined;
mod listen;
mod mining;
mod network;
mod peers;
mod rpc;
mod services;
mod topics;
mod wormhole;

pub use chain::ChainFlags;
pub use combined::check;
pub use listen::ListenFlags;
pub use mining::MiningFlags;
pub use network::NetworkFlag;
pub use peers::{PeerFlags, SeedFlags};
pub use rpc::RpcFlags;
pub use services::ServiceFlags;
pub use topics::TopicFlags;
pub use wormhole::WormholeFlags;
