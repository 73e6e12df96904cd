//! Who is sent what: the mesh, announce and pull, scores and credits, as one state machine with no I/O.
//!
//! A node downloads each transaction about once. Its origin pushes it, as do the next few hops of a large network,
//! where a second copy is unlikely. From there on it is announced by short id and pulled from one announcer at a
//! time. Blocks, headers and small shares are pushed at once. A peer without feature bit 17 gets the same objects
//! through the specification's own messages.
//!
//! Nothing is relayed before [`Verdict::Accept`] or [`Gossip::publish`], no peer is sent more than it granted, and
//! all that a peer can make us hold has a bound in [`limits`].

mod api;
mod blocks;
mod counts;
mod credits;
mod intake;
pub mod limits;
mod link;
mod log;
mod machine;
mod mesh;
mod offers;
mod pace;
mod promises;
mod pull;
mod push;
mod refetch;
mod score;
mod tell;
pub mod tuning;

pub use api::{Action, Config, Host, PeerReport, Pressure, Standing, Stats, Usage, Verdict};
pub use counts::TopicReport;
pub use machine::Gossip;

use foldhash::fast::FixedState;

/// A map whose hasher is keyed from the machine's seed. Nothing depends on the order of its entries.
type Map<K, V> = std::collections::HashMap<K, V, FixedState>;
