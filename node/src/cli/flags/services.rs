//! The ports for programs that speak an agent protocol, and what the node does for others' agents.

use std::net::SocketAddr;

use animesh::{AgentPort, Config};

use crate::cli::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Agents")]
pub struct ServiceFlags {
    /// Open a MoltComm port, for the node's agents and as a relay
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket)]
    moltcomm_listen: Option<SocketAddr>,

    /// Keep the node's agents registered at this MoltComm relay, as relay://HOST:PORT; repeat it for more
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    moltcomm_relay: Vec<animesh_moltcomm::Addr>,

    /// The same for the relays in a bootstrap manifest, whose signature is in FILE.sig
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    moltcomm_manifest: Option<std::path::PathBuf>,

    /// A key that may sign that manifest, as SPKI DER in base64; repeat it for more
    #[arg(long, value_name = "KEY", value_delimiter = ',')]
    moltcomm_manifest_key: Vec<animesh_moltcomm::PublicKey>,

    /// Open a Wish port for the node's agents; alone, 127.0.0.1:7779
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket, num_args = 0..=1, default_missing_value = "7779")]
    wish_listen: Option<SocketAddr>,

    /// Run a Wish rendezvous server
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket)]
    rendezvous_listen: Option<SocketAddr>,

    /// Open an MXP port; alone, 127.0.0.1:9000
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket, num_args = 0..=1, default_missing_value = "9000")]
    mxp_listen: Option<SocketAddr>,

    /// Run a magic-wormhole mailbox server; alone, 127.0.0.1:4000
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket, num_args = 0..=1, default_missing_value = "4000")]
    mailbox_listen: Option<SocketAddr>,

    /// Run a magic-wormhole transit relay; alone, 127.0.0.1:4001
    #[arg(long, value_name = "HOST:PORT", value_parser = values::socket, num_args = 0..=1, default_missing_value = "4001")]
    transit_listen: Option<SocketAddr>,

    /// A cap on the circuits that this node relays for others, such as 1MB/s, or `off` to relay none
    #[arg(long, value_name = "RATE", value_parser = relay_limit)]
    relay_limit: Option<u64>,

    #[command(flatten)]
    wormhole: super::WormholeFlags,
}

impl ServiceFlags {
    pub fn apply(self, config: &mut Config) {
        let services = [
            (AgentPort::MoltComm, self.moltcomm_listen),
            (AgentPort::Wish, self.wish_listen),
            (AgentPort::Rendezvous, self.rendezvous_listen),
            (AgentPort::Mxp, self.mxp_listen),
            (AgentPort::Mailbox, self.mailbox_listen),
            (AgentPort::Transit, self.transit_listen),
        ];
        config.services = services.into_iter().filter_map(|(service, address)| Some((service, address?))).collect();
        config.relay_limit = self.relay_limit;
        config.host.wormhole = self.wormhole.options();
        config.host.moltcomm_relays = self.moltcomm_relay;
        config.host.moltcomm_manifest = self.moltcomm_manifest;
        config.host.moltcomm_manifest_keys = self.moltcomm_manifest_key;
    }
}

fn relay_limit(text: &str) -> Result<u64, String> {
    if values::switch(text) == Ok(false) { Ok(0) } else { values::rate(text) }
}
