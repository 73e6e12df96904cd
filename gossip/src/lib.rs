//! Who is sent what, for any topic: state machines with no I/O, which know ids, bytes and verdicts.
//!
//! [`Gossip`] spreads the objects of the topics in its [`Config`], and the batches of the named topics that it joins.
//! The mesh is gossipsub's (Vyzovitis et al., 2020),
//! but a node downloads each object about once: it is pushed along a broadcast tree, and wherever that does not reach, it
//! is announced by short id and pulled from one announcer at a time. A peer without the mesh feature gets the same objects
//! through the specification's own messages. [`Scores`] are the endpoint's; gossip consults them and reports to them.
//!
//! Nothing is relayed before [`Verdict::Accept`] or [`Gossip::publish`], no peer is sent more than it granted, and
//! all that a peer can make us hold has a bound in [`limits`].

mod announce;
mod api;
mod credits;
mod estimates;
mod keys;
mod latest;
pub mod limits;
mod machine;
mod mesh;
mod named;
mod peers;
mod pull;
mod push;
mod recent;
mod respond;
mod score;
mod seen;
mod shared;
mod topic;
mod trees;
pub mod tuning;
mod validation;
mod wanted;

pub use api::{Action, Config, Context, Host, Pressure, Stats, TopicReport, Usage, Verdict};
pub use machine::Gossip;
pub use score::{Ban, Scores, Standing};

/// A map whose hasher is keyed from the machine's seed. Nothing depends on the order of its entries.
type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
