//! What is valid: rules, ledger, pools, mining and the store.
//!
//! [`Chain`] is one node's view: it takes blocks, follows the branch with most work, and keeps what waits to be mined.
//! The rules behind it are pure, and those that others need ([`HeaderInfo::child`], [`TxVerifier`]) work without one.
//! Nothing here reads a clock or touches the network.
//!
//! ```
//! use animesh_chain::{Chain, ChainOptions, Network, dev_addresses};
//!
//! let chain = Chain::in_memory(Network::regtest(), ChainOptions::default())?;
//! let (miner, now_ms) = (dev_addresses()[0], 1_800_000_000_000);
//! chain.import(vec![chain.template(miner, now_ms).mine()], now_ms)?;
//! assert_eq!(chain.account(miner)?.balance.to_string(), "1000005");
//! # Ok::<(), animesh_chain::StoreError>(())
//! ```

pub mod blobs;
mod chain;
mod limits;
mod mempool;
mod mining;
mod network;
mod options;
mod rejection;
mod rules;
mod store;
#[doc(hidden)]
pub mod testing;

pub use chain::{Chain, Imported, MempoolStats, Progress, Refused, Summary, TxStatus, network_of_export};
pub use limits::MAX_FUTURE_MS;
pub use mempool::{Delay, Origin};
pub use mining::{Template, solve};
pub use network::{DEV_ACCOUNTS, Network, NetworkError, Retarget, dev_addresses, dev_key};
pub use options::{ChainOptions, EnvelopeBudget, ProofVerifier};
pub use rejection::{Blame, Rejection};
pub use rules::block::FullBlock;
pub use rules::header::{HeaderError, HeaderInfo, is_from_the_future};
pub use rules::ledger::Account;
pub use rules::share::SHARE_WINDOW;
pub use rules::tx::{TxVerifier, VerifiedTx, blob_of};
pub use rules::work::{Target, Work};
pub use store::StoreError;
