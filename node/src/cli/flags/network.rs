//! Which chain.

use std::path::Path;

use animesh::Network;
use clap::ValueHint;

use crate::cli::context::Context;
use crate::cli::failure::{Result, wrong_call};

#[derive(clap::Args)]
pub struct NetworkFlag {
    /// devnet, regtest or a network file [default: the one that the data directory remembers, or devnet]
    #[arg(long, value_name = "NAME|FILE", value_hint = ValueHint::FilePath)]
    network: Option<String>,
}

impl NetworkFlag {
    /// The network that was asked for, if one was.
    pub fn named(&self) -> Result<Option<Network>> {
        let Some(name) = &self.network else { return Ok(None) };
        match Network::built_in(name) {
            Some(network) => Ok(Some(network)),
            None if Path::new(name).exists() => Ok(Some(Network::load(name)?)),
            None => wrong_call!("--network: {name:?} is neither devnet, regtest nor a file that exists"),
        }
    }

    pub fn or_remembered(&self, context: &Context) -> Result<Network> {
        self.named()?.map_or_else(|| context.network(), Ok)
    }
}
