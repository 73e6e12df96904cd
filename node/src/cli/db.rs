//! `animesh db`: the databases of a data directory, while no node is running on it.

use std::path::{Path, PathBuf};

use animesh::data_dir::{self, DataDir, MAILBOX};
use animesh::{ChainOptions, Network};
use animesh_chain::{Chain, Summary};
use animesh_guard::unix_ms;
use clap::ValueHint;
use serde_json::{Value, json};

use super::context::Context;
use super::failure::{Failure, Result, fail};
use super::files;
use super::flags::NetworkFlag;
use super::output::{self, count};
use super::terminal::Progress;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Replay the stored chain, and check each agent's mail and rooms, and the mailbox server's database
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
        Command::Verify => return verify(&dir, context),
        Command::Export(FileArg { file, output }) => {
            let file = file.or(output).expect("the parser requires one of them");
            files::must_be_new(&file)?;
            ("Exported", open(&dir)?.export(&file, progress("Exporting"))?)
        }
        Command::Import { file, network } => ("Imported", import(&mut dir, &file, network.named()?)?),
    };
    let (json, sentence) = describe(verb, summary);
    context.out.result(&json, sentence)
}

fn describe(verb: &str, Summary { tip, blocks, txs, shares }: Summary) -> (Value, String) {
    let (height, hash) = (tip.header.height, tip.header.hash());
    let sentence = format!(
        "{verb} {}, with {} and {}. The head is {hash} at height {height}.",
        count(blocks, "block"),
        count(txs, "transaction"),
        count(shares, "share"),
    );
    (json!({"height": height, "hash": hash, "blocks": blocks, "txs": txs, "shares": shares}), sentence)
}

/// Checks every database that is there, and names each that fails.
fn verify(dir: &DataDir, context: &Context) -> Result {
    let (mut json, mut lines, mut failures) = (json!({}), Vec::new(), Vec::new());
    let others = other_stores(dir.path(), &mut failures)?;
    // Only the directory of `animesh mailbox` has databases and no chain.
    let is_of_a_node =
        dir.store_path().symlink_metadata().is_ok() || !matches!(DataDir::network_of(dir.path()), Ok(None));
    if is_of_a_node || (others.is_empty() && failures.is_empty()) {
        match open(dir).and_then(|chain| Ok(chain.verify(progress("Verifying"))?)) {
            Ok(summary) => {
                let (fields, sentence) = describe("Verified", summary);
                (json, lines) = (fields, vec![sentence]);
            }
            Err(failure) => failures.push(failure),
        }
    }
    output::fail_if_any(failures)?;
    if !others.is_empty() {
        let others = Vec::from_iter(others.iter().map(|path| path.to_string_lossy()));
        lines.extend(others.iter().map(|path| format!("Verified {}.", animesh_guard::printable(path))));
        json["otherStores"] = json!(others);
    }
    context.out.result(&json, lines.join("\n"))
}

/// Verifies each agent's mail and the mailbox server's database, and gives the paths of the sound ones.
fn other_stores(dir: &Path, failures: &mut Vec<Failure>) -> Result<Vec<PathBuf>> {
    let mut sound = Vec::new();
    let mut check = |path: PathBuf, verify: fn(&Path) -> Result| match data_dir::files::exists(&path) {
        Ok(false) => {}
        Ok(true) => verify(&path).map_or_else(|failure| failures.push(failure), |()| sound.push(path)),
        Err(error) => failures.push(error.into()),
    };
    for agent in animesh::roster::Roster::folders(dir)? {
        check(agent.join("moltcomm"), |mail| Ok(animesh_moltcomm::Mailbox::verify(mail)?));
        check(agent.join(animesh_host::rooms::DATABASE), |file| Ok(animesh_host::rooms::verify(file)?));
    }
    check(dir.join(MAILBOX), |file| Ok(animesh_mailbox::Mailbox::verify(file)?));
    Ok(sound)
}

/// Opens a chain that is there, for reading.
fn open(dir: &DataDir) -> Result<Chain> {
    match DataDir::network_of(dir.path())? {
        Some(network) if data_dir::files::exists(&dir.store_path())? => {
            Ok(Chain::open_read_only(dir.store_path(), network, ChainOptions::default())?)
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
