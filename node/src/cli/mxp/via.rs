//! The connection to an MXP port, or to the running node.

use animesh_mxp::{Client, Fingerprint, Trust, Url};
use animesh_rpc::api::MxpAttach;

use crate::cli::attach;
use crate::cli::context::Context;
use crate::cli::failure::{Result, wrong_call};

/// Which node is talked to.
#[derive(clap::Args)]
pub struct Via {
    /// Go through this MXP port, and not the running node
    #[arg(long, value_name = "mxp://HOST:PORT")]
    pub url: Option<Url>,

    /// The SHA-256 that the port's certificate must have [default: the one that it had at first use]
    #[arg(long, value_name = "HEX")]
    pin: Option<Fingerprint>,
}

impl Via {
    pub async fn connect(&self, context: &Context) -> Result<Client> {
        if let Some(url) = &self.url {
            let trust = self.pin.map_or_else(|| Trust::FirstUse(context.root.join("mxp-ports")), Trust::Pinned);
            return Ok(Client::connect(url, &trust).await?);
        }
        if self.pin.is_some() {
            wrong_call!("--pin is for a port, which --url or an mxp:// address names");
        }
        let (reader, writer) = attach::connect(context.client()?.call(MxpAttach {})?).await?.into_split();
        Ok(Client::new(reader, writer))
    }
}
