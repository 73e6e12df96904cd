//! `animesh db`: the stored chain, while no node is running on it.

use std::path::{Path, PathBuf};

use animesh::data_dir::DataDir;
use animesh::{ChainOptions, Network};
use animesh_chain::{Chain, Summary};
use animesh_guard::unix_ms;
use clap::ValueHint;
use serde_json::json;

use super::context::Context;
use super::failure::{Result, fail};
use super::files;
use super::flags::NetworkFlag;
use super::output::count;
use super::terminal::Progress;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Replay every stored block, and compare the result with the stored ledger
    Verify,
    /// Write the best chain to one file
    Export(FileArg),
    /// Check the blocks of an exported file, and add them to the chain
    #[command(mut_arg("network", |flag| flag.help("The network that the file must be of [default: its own]")))]
    Import {
        /// What `db export` wrote
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        #[command(flatten)]
        network: NetworkFlag,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct FileArg {
    /// A new file to write
    #[arg(value_hint = ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// The same, as a flag
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    output: Option<PathBuf>,
}

pub fn run(command: Command, context: &Context) -> Result {
    let mut dir = DataDir::claim(&context.dir())?;
    let (verb, summary) = match command {
        Command::Verify => ("Verified", open(&dir)?.verify(progress("Verifying"))?),
        Command::Export(FileArg { file, output }) => {
            let file = file.or(output).expect("the parser requires one of them");
            files::must_be_new(&file)?;
            ("Exported", open(&dir)?.export(&file, progress("Exporting"))?)
        }
        Command::Import { file, network } => ("Imported", import(&mut dir, &file, network.named()?)?),
    };
    let Summary { tip, blocks, txs, shares } = summary;
    let (height, hash) = (tip.header.height, tip.header.hash());
    context.out.result(
        &json!({"height": height, "hash": hash, "blocks": blocks, "txs": txs, "shares": shares}),
        format_args!(
            "{verb} {}, with {} and {}. The head is {hash} at height {height}.",
            count(blocks, "block"),
            count(txs, "transaction"),
            count(shares, "share"),
        ),
    )
}

/// Opens a chain that is there, and never makes one.
fn open(dir: &DataDir) -> Result<Chain> {
    match DataDir::network_of(dir.path())? {
        Some(network) if dir.store_path().exists() => {
            Ok(Chain::open(dir.store_path(), network, ChainOptions::default())?)
        }
        _ => fail!("there is no chain in {}; name a node's directory with --data-dir", dir.path().display()),
    }
}

fn import(dir: &mut DataDir, file: &Path, named: Option<Network>) -> Result<Summary> {
    let exported = animesh_chain::network_of_export(file)?;
    let network = named.or(DataDir::network_of(dir.path())?).unwrap_or_else(|| exported.clone());
    if network.genesis() != exported.genesis() {
        fail!(
            "{} holds the network {} (chain id {}), not {} (chain id {}); import it into a new --data-dir",
            file.display(),
            exported.name,
            exported.chain_id,
            network.name,
            network.chain_id,
        );
    }
    dir.check_network(&network)?;
    Ok(dir.open_chain(network, ChainOptions::default())?.import_file(file, unix_ms(), progress("Importing"))?)
}

fn progress(job: &'static str) -> impl FnMut(animesh_chain::Progress) {
    let mut shown = Progress::new(job, "blocks");
    move |progress| shown.set(progress.done, progress.total)
}
