//! Whom the node talks to.

use std::net::SocketAddr;

use animesh::{Config, NodeId, PeerAddr, SeedSource};
use animesh_net::Buckets;
use animesh_seeds::{FetchOptions, SeedsKey, parse_name_server};
use clap::{ArgAction, ValueHint};

use crate::cli::values::{self, paths};

#[derive(clap::Args)]
#[command(next_help_heading = "Peers")]
pub struct PeerFlags {
    /// A node to stay connected to for good. Repeat it for more
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = values::dialable)]
    peer: Vec<PeerAddr>,

    /// Where to learn of first peers: a file, an HTTP(S) URL, dns:NAME or a node's address. Repeat it for more
    #[arg(long, value_name = "SOURCE", value_hint = ValueHint::FilePath, value_parser = paths::seed_source)]
    seeds: Vec<SeedSource>,

    #[command(flatten)]
    reading: SeedFlags,

    /// Be a seed: hand out addresses, and keep few connections
    #[arg(long, value_name = "BOOL", value_parser = values::switch, action = ArgAction::Set)]
    #[arg(num_args = 0..=1, default_missing_value = "true")]
    seed_mode: Option<bool>,

    /// Talk only to the nodes with these ids, and to those that the network file allows
    #[arg(long, value_name = "NODE-ID", value_delimiter = ',', value_parser = values::node_id)]
    allow: Vec<NodeId>,

    /// How many connections to make [default: 8]
    #[arg(long, value_name = "N", value_parser = values::number(0..=10_000))]
    max_outbound: Option<u64>,

    /// How many connections to accept [default: 128]
    #[arg(long, value_name = "N", value_parser = values::number(0..=1_000_000))]
    max_inbound: Option<u64>,

    #[command(flatten)]
    buckets: BucketFlags,
}

impl PeerFlags {
    pub fn apply(self, config: &mut Config) {
        self.reading.warn_of_unsigned(&self.seeds);
        config.peers = self.peer;
        config.seeds = self.seeds;
        config.seeds_keys = self.reading.seeds_key;
        config.dns_server = self.reading.dns_server;
        config.seed_mode = self.seed_mode.unwrap_or(config.seed_mode);
        config.allow = self.allow;
        config.max_outbound = self.max_outbound.map_or(config.max_outbound, |most| most as usize);
        config.max_inbound = self.max_inbound.map_or(config.max_inbound, |most| most as usize);
        config.peer_buckets = self.buckets.into();
    }
}

// Each peer's token buckets. A peer that has emptied one is read more slowly.
#[derive(clap::Args)]
struct BucketFlags {
    /// How fast each peer is read once its burst is spent [default: 128MiB/s]
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    peer_byte_rate: Option<u64>,

    /// How much is read from each peer without a pause [default: a quarter of a second's worth]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    peer_byte_burst: Option<u64>,

    /// How many messages a second are read from each peer once its burst is spent [default: 20000]
    #[arg(long, value_name = "N", value_parser = values::number(1..=u64::MAX))]
    peer_message_rate: Option<u64>,

    /// How many messages are read from each peer without a pause [default: a quarter of a second's worth]
    #[arg(long, value_name = "N", value_parser = values::number(0..=u64::MAX))]
    peer_message_burst: Option<u64>,

    /// How many transactions a second are read from each peer, those of blocks included [default: no such limit]
    #[arg(long, value_name = "N", value_parser = values::number(1..=u64::MAX))]
    peer_tx_rate: Option<u64>,
}

impl From<BucketFlags> for Buckets {
    fn from(flags: BucketFlags) -> Self {
        let usual = Self::default();
        let burst = |burst: Option<u64>, rate: Option<u64>| burst.or(rate.map(|rate| rate.div_ceil(4)));
        Self {
            bytes_per_second: flags.peer_byte_rate.unwrap_or(usual.bytes_per_second),
            burst_bytes: burst(flags.peer_byte_burst, flags.peer_byte_rate).unwrap_or(usual.burst_bytes),
            messages_per_second: flags.peer_message_rate.unwrap_or(usual.messages_per_second),
            burst_messages: burst(flags.peer_message_burst, flags.peer_message_rate).unwrap_or(usual.burst_messages),
            txs_per_second: flags.peer_tx_rate,
        }
    }
}

// How a seed source is read, by a node and by `seeds check` alike.
#[derive(clap::Args)]
pub struct SeedFlags {
    /// The Ed25519 key that seed documents must be signed with, in hex or base64, or a file that holds it
    #[arg(long, value_name = "KEY", value_parser = paths::seeds_key)]
    seeds_key: Vec<SeedsKey>,

    /// The name server that dns: seeds are asked of [default: the system's]
    #[arg(long, value_name = "IP[:PORT]", value_parser = name_server)]
    dns_server: Option<SocketAddr>,
}

impl SeedFlags {
    /// Names the sources that no key can vouch for, since they have no document.
    pub fn warn_of_unsigned<'a>(&self, sources: impl IntoIterator<Item = &'a SeedSource>) {
        for source in sources.into_iter().filter(|it| !self.seeds_key.is_empty() && matches!(it, SeedSource::Dns(_))) {
            tracing::warn!("--seeds-key is not used for {source}: DNS records have no signature");
        }
    }

    pub fn options(self, chain_id: Option<u64>) -> FetchOptions {
        FetchOptions { chain_id, keys: self.seeds_key, name_server: self.dns_server, ..FetchOptions::default() }
    }
}

fn name_server(text: &str) -> Result<SocketAddr, String> {
    parse_name_server(text).ok_or_else(|| format!("{text:?} is not an IP address, with or without a port"))
}
