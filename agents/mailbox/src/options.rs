//! What an operator can set.

use std::net::IpAddr;
use std::time::Duration;

use crate::limits::{CONNECTIONS_PER_ADDRESS, MAILBOXES_PER_ADDRESS, PRUNE_AFTER};

/// The settings of a [`Mailbox`](crate::Mailbox) and a [`Relay`](crate::Relay).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// A message that clients print when they connect.
    pub motd: Option<String>,
    /// A message that clients print before they give up.
    pub error: Option<String>,
    /// The version of `wormhole` to which clients are asked to upgrade.
    pub advertise_version: Option<String>,
    /// Whether `list` shows the nameplates in use. If not, its answer is empty.
    pub allows_list: bool,
    /// How long a mailbox is kept while nobody listens to it.
    pub prune_after: Duration,
    /// Proxies, beside those on loopback, that are believed when they name their client.
    pub trusted_proxies: Vec<IpAddr>,
    /// The connections that one address may have to each port.
    pub connections_per_address: usize,
    /// The mailboxes, and so the nameplates, that one address may have made.
    pub mailboxes_per_address: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            motd: None,
            error: None,
            advertise_version: None,
            allows_list: true,
            prune_after: PRUNE_AFTER,
            trusted_proxies: Vec::new(),
            connections_per_address: CONNECTIONS_PER_ADDRESS,
            mailboxes_per_address: MAILBOXES_PER_ADDRESS,
        }
    }
}
