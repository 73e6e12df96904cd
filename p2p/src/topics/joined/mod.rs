//! One topic at this node: the way from its publishers to gossip, and from gossip to its subscriptions.
//!
//! Each direction has a queue and at most one job at a time. So a topic's batches keep their order, and a flood on one
//! topic takes its turn on the workers with everything else.

mod publish;
mod receive;
mod state;

pub(super) use self::publish::UNSENT_TICK;
pub(super) use self::state::{Joined, Shared, Source, Validator};
