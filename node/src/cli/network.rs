//! `animesh network`: a chain of one's own.

use std::path::PathBuf;
use std::time::Duration;

use animesh::data_dir::{DataDir, Secrecy};
use animesh::{Network, NodeId, SeedSource};
use animesh_chain::Retarget;
use animesh_guard::unix_ms;
use animesh_wallet::{Key, Name};
use clap::ValueHint;
use serde_json::json;

use super::context::{Context, program, quoted};
use super::failure::{Failure, Result, wrong_call};
use super::files;
use super::output::Table;
use super::values::{self, paths};

/// The difficulty answers within this many blocks, as on devnet.
const WINDOW_BLOCKS: u64 = 16;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a network file, and put the fresh keys that it funds in the wallet
    #[command(
        after_help = "If the data directory belongs to another network, the keys go to a new one beside the file."
    )]
    New(NewArgs),
}

#[derive(clap::Args)]
pub struct NewArgs {
    /// The network's name, or the file to name it after
    #[arg(default_value = "mynet")]
    name: PathBuf,

    /// The file to write [default: NAME.toml]
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    output: Option<PathBuf>,

    /// The chain id [default: a random one]
    #[arg(long, value_name = "N", value_parser = values::number(1..=u64::MAX))]
    chain_id: Option<u64>,

    /// How many accounts to fund
    #[arg(long, value_name = "N", default_value = "3", value_parser = values::number(0..=1_000))]
    accounts: u64,

    /// Encrypt their keys by a passphrase
    #[arg(long)]
    encrypt: bool,

    /// The time between blocks
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = values::duration)]
    block_time: Duration,

    /// Make the network private: only the nodes with these ids may join
    #[arg(long, value_name = "NODE-ID", value_delimiter = ',', value_parser = values::node_id)]
    allow: Vec<NodeId>,

    /// Where its nodes look for first peers
    #[arg(long, value_name = "SOURCE", value_parser = paths::seed_source)]
    seeds: Vec<SeedSource>,

    /// It is for the open internet: private and loopback addresses from peers are not followed
    #[arg(long)]
    public: bool,
}

pub fn run(Command::New(args): Command, context: &Context) -> Result {
    let named = args.name.as_path();
    let stem = named.file_stem().unwrap_or_default().to_string_lossy();
    let name: Name =
        stem.parse().map_err(|why: String| Failure::WrongCall(why.replace("an account's", "a network's")))?;
    if Network::built_in(&stem).is_some() {
        wrong_call!("{name} is the name of a built-in network; choose another");
    }
    let default = || if named.extension().is_some() { named.to_owned() } else { named.with_extension("toml") };
    let file = args.output.unwrap_or_else(default);

    let chain_id = args.chain_id.unwrap_or_else(|| rand::random_range(100_000..1 << 31));
    let (mut network, keys) = Network::generate(&stem, chain_id, args.accounts as usize, unix_ms());
    let block_time_ms = args.block_time.as_millis() as u64;
    network.retarget = Some(Retarget { block_time_ms, window_ms: WINDOW_BLOCKS * block_time_ms });
    network.allow = args.allow;
    network.seeds = args.seeds.iter().map(SeedSource::to_string).collect();
    network.allow_private = !args.public;
    network.check().map_err(|why| Failure::WrongCall(why.to_string()))?;

    let is_taken = DataDir::network_of(&context.root)?.is_some();
    let data_dir = if is_taken { file.with_file_name(format!("{name}-data")) } else { context.root.clone() };
    let wallet = context.keystore_in(&data_dir, network.clone());
    let names = (0..keys.len()).map(|number| format!("{name}-{number}").parse().map_err(Failure::WrongCall));
    let names: Vec<Name> = names.collect::<Result<_>>()?;
    files::must_be_new(&file)?;
    names.iter().try_for_each(|name| files::must_be_new(&wallet.path(name)))?;
    let passphrase = args.encrypt.then(|| context.passphrase.choose()).transpose()?;
    let keys = keys.into_iter().map(|key| Key::new(key, passphrase.as_ref())).collect::<Result<Vec<_>, _>>()?;

    files::create(&file, network.to_toml().as_bytes(), Secrecy::Public)?;
    if let Err(failure) = names.iter().zip(&keys).try_for_each(|(name, key)| wallet.add(name, key)) {
        // A network whose keys are lost is of no use to anyone.
        let _ = std::fs::remove_file(&file);
        return Err(failure.into());
    }

    let start = format!("{} run --network {} --data-dir {} --mine", program(), quoted(&file), quoted(&data_dir));
    let (mut accounts, mut table) = (Vec::new(), Table::new(&["ACCOUNT", "ADDRESS", ">ANM"]));
    for (name, address) in names.iter().zip(keys.iter().map(Key::address)) {
        let balance = network.allocations[&address];
        accounts.push(json!({"name": name, "address": address, "balance": balance}));
        table.row(&[name, &address, &balance]);
    }
    let (file, data_dir) = (file.to_string_lossy(), data_dir.to_string_lossy());
    context.out.result(
        &json!({
            "file": file, "name": network.name, "chainId": chain_id, "genesis": network.genesis().hash(),
            "dataDir": data_dir, "accounts": accounts,
        }),
        format_args!(
            "Wrote {file}, with chain id {chain_id}. It holds no secret: give it to whoever should join.\n\n{table}\n\n\
             Their keys are in the wallet in {data_dir}. Start the first node with:\n\n  {start}"
        ),
    )
}
