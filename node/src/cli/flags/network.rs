//! Which chain.

use std::path::Path;

use animesh::Network;
use clap::ValueHint;

use crate::cli::context::Context;
use crate::cli::failure::Result;

#[derive(clap::Args)]
pub struct NetworkFlag {
    /// devnet, regtest or a network file [default: the one that the data directory remembers, or devnet]
    #[arg(long, value_name = "NAME|FILE", value_hint = ValueHint::FilePath, value_parser = name_or_file)]
    network: Option<String>,
}

impl NetworkFlag {
    /// The network that was asked for, if one was.
    pub fn named(&self) -> Result<Option<Network>> {
        let load = |name: &String| Network::built_in(name).map_or_else(|| Network::load(name), Ok);
        Ok(self.network.as_ref().map(load).transpose()?)
    }

    pub fn or_remembered(&self, context: &Context) -> Result<Network> {
        self.named()?.map_or_else(|| context.network(), Ok)
    }
}

fn name_or_file(text: &str) -> Result<String, String> {
    match Network::built_in(text).is_some() || Path::new(text).exists() {
        true => Ok(text.to_owned()),
        false => Err(format!("{text:?} is neither devnet, regtest nor a file that exists")),
    }
}
