//! How the wormhole mailbox server and transit relay behave, in a node or alone.

use std::net::IpAddr;
use std::time::Duration;

use animesh_mailbox::Options;

use crate::cli::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Wormhole")]
pub struct WormholeFlags {
    /// A message that the mailbox's clients print
    #[arg(long, value_name = "TEXT")]
    motd: Option<String>,

    /// A message that they print before they give up, as during maintenance
    #[arg(long, value_name = "TEXT")]
    signal_error: Option<String>,

    /// The version of `wormhole` to which they are asked to upgrade
    #[arg(long, value_name = "VERSION")]
    advertise_version: Option<String>,

    /// Keep the nameplates in use secret; clients then cannot complete a code's number
    #[arg(long, value_name = "BOOL", value_parser = values::switch, action = clap::ArgAction::Set)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    disallow_list: Option<bool>,

    /// How long a mailbox is kept while nobody listens to it [default: 11m]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    prune_after: Option<Duration>,

    /// A proxy that is believed when it names its client, as those on loopback are; repeat it for more
    #[arg(long, value_name = "IP", value_delimiter = ',')]
    trusted_proxy: Vec<IpAddr>,

    /// Connections that one address may have to the mailbox, and as many to the relay [default: 128]
    #[arg(long, value_name = "N", value_parser = values::number(1..=1_000_000))]
    connections_per_address: Option<u64>,

    /// Mailboxes, and so nameplates, that one address may hold [default: 64]
    #[arg(long, value_name = "N", value_parser = values::number(1..=1_000_000))]
    mailboxes_per_address: Option<u64>,
}

impl WormholeFlags {
    pub fn options(self) -> Options {
        let mut options = Options::default();
        (options.motd, options.error, options.advertise_version) =
            (self.motd, self.signal_error, self.advertise_version);
        options.allows_list = self.disallow_list != Some(true);
        options.prune_after = self.prune_after.unwrap_or(options.prune_after);
        options.trusted_proxies = self.trusted_proxy;
        options.connections_per_address =
            self.connections_per_address.map_or(options.connections_per_address, |n| n as usize);
        options.mailboxes_per_address =
            self.mailboxes_per_address.map_or(options.mailboxes_per_address, |n| n as usize);
        options
    }
}
