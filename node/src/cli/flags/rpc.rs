//! The JSON-RPC server, through which other commands reach the node.

use animesh::{Config, RpcListen};

use crate::cli::values;

#[derive(clap::Args)]
#[command(next_help_heading = "RPC")]
pub struct RpcFlags {
    /// Where the JSON-RPC listens, or `off` [default: 127.0.0.1:8545, or a free port if that is taken]
    #[arg(long, value_name = "HOST:PORT", value_parser = listen)]
    rpc_listen: Option<RpcListen>,

    /// A name that requests may have as their Host, as behind a reverse proxy
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    rpc_host: Vec<String>,
}

impl RpcFlags {
    pub fn apply(self, config: &mut Config) {
        config.rpc = self.rpc_listen.unwrap_or(RpcListen::Default);
        config.rpc_hosts = self.rpc_host;
    }
}

fn listen(text: &str) -> Result<RpcListen, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "off" | "false" | "none" => Ok(RpcListen::Off),
        _ => values::socket(text).map(RpcListen::At),
    }
}
