//! Which chain.

use std::path::PathBuf;

use animesh::Network;
use clap::ValueHint;

use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result};
use crate::cli::values::paths;

#[derive(clap::Args)]
pub struct NetworkFlag {
    /// devnet, regtest or a network file [default: the one that the data directory remembers, or devnet]
    #[arg(long, value_name = "NAME|FILE", value_hint = ValueHint::FilePath, value_parser = name_or_file)]
    network: Option<NameOrFile>,
}

#[derive(Clone)]
struct NameOrFile(PathBuf);

impl NetworkFlag {
    /// The network that was asked for, if one was.
    pub fn named(&self) -> Result<Option<Network>> {
        let Some(NameOrFile(name)) = &self.network else { return Ok(None) };
        let network = name.to_str().and_then(Network::built_in).map_or_else(|| Network::load(name), Ok);
        network.map(Some).map_err(|why| Failure::WrongCall(why.to_string()))
    }

    pub fn or_remembered(&self, context: &Context) -> Result<Network> {
        self.named()?.map_or_else(|| context.network(), Ok)
    }
}

fn name_or_file(text: &str) -> Result<NameOrFile, String> {
    let path = paths::expand(text)?;
    match Network::built_in(text).is_some() || path.symlink_metadata().is_ok() {
        true => Ok(NameOrFile(path)),
        false => Err(format!("{text:?} is neither devnet, regtest nor a file that exists")),
    }
}
