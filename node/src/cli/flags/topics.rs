//! The bounds on named topics.

use animesh::Config;

use crate::cli::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Topics")]
pub struct TopicFlags {
    /// How many topics the node subscribes to or publishes on at one time [default: 4096]
    #[arg(long, value_name = "N", value_parser = values::number(0..=4096))]
    max_topics: Option<u64>,

    /// How many of them are carried for one peer [default: 4096]
    #[arg(long, value_name = "N", value_parser = values::number(0..=4096))]
    max_peer_subscriptions: Option<u64>,

    /// What one publisher may send on one topic, with 256 bytes added for each message; this node's own publishing
    /// waits, and another's excess is reported as a gap [default: 8MiB/s]
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    publisher_rate: Option<u64>,
}

impl TopicFlags {
    pub fn apply(self, config: &mut Config) {
        let limits = &mut config.topic_limits;
        limits.max_topics = self.max_topics.map_or(limits.max_topics, |most| most as usize);
        limits.max_peer_subscriptions =
            self.max_peer_subscriptions.map_or(limits.max_peer_subscriptions, |most| most as usize);
        limits.publisher_rate = self.publisher_rate.unwrap_or(limits.publisher_rate);
    }
}
