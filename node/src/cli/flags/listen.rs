//! How others reach the node.

use animesh::{Config, Gateway, PeerAddr, SigAlg};
use clap::ArgAction;

use crate::cli::addresses::is_loopback;
use crate::cli::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Listening")]
pub struct ListenFlags {
    /// An address to listen on, as a multiaddr or as HOST:PORT for QUIC; port 0 picks a free one. Repeat it for more
    /// [default: every interface, TCP 30333, QUIC 30334 and WebSocket 30335]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    listen: Vec<PeerAddr>,

    /// An address at which others reach this node, if it cannot find that out
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = values::dialable)]
    external_addr: Vec<PeerAddr>,

    /// Ask the router to forward the ports, by PCP, NAT-PMP or UPnP; give its IPv4 address if it is not found
    #[arg(long, value_name = "ROUTER", value_parser = router, num_args = 0..=1, default_missing_value = "auto")]
    port_mapping: Option<Router>,

    /// Find neighbours on the LAN; never on regtest [default: true, unless it listens only on loopback]
    #[arg(long, value_name = "BOOL", value_parser = values::switch, action = ArgAction::Set)]
    #[arg(num_args = 0..=1, default_missing_value = "true")]
    mdns: Option<bool>,

    /// The algorithm of a new node's key: ml-dsa-65, dilithium3 or sphincs [default: ml-dsa-65]
    #[arg(long, value_name = "ALG", value_parser = values::sig_alg)]
    sig_alg: Option<SigAlg>,

    /// A cap on what is sent, such as 2MB/s or 50Mbit/s
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    upload_limit: Option<u64>,

    /// A cap on what is received
    #[arg(long, value_name = "RATE", value_parser = values::rate)]
    download_limit: Option<u64>,
}

impl ListenFlags {
    pub fn apply(self, config: &mut Config) {
        config.mdns = self.mdns.unwrap_or(self.listen.is_empty() || !self.listen.iter().all(is_loopback));
        config.listen = Some(self.listen).filter(|listen| !listen.is_empty());
        config.external_addrs = self.external_addr;
        config.port_mapping = self.port_mapping.flatten();
        config.sig_alg = self.sig_alg;
        config.upload_limit = self.upload_limit;
        config.download_limit = self.download_limit;
    }
}

/// `None` is port mapping switched off.
type Router = Option<Gateway>;

fn router(text: &str) -> Result<Router, String> {
    match values::switch(text) {
        Ok(on) => Ok(on.then_some(Gateway::Auto)),
        Err(_) => text.parse::<Gateway>().map(Some).map_err(|why| why.to_string()),
    }
}
