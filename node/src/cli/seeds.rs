//! `animesh seeds`: read, make and sign the lists from which a node learns of its first peers.

use std::path::{Path, PathBuf};
use std::time::Duration;

use animesh::SeedSource;
use animesh::data_dir::{DataDir, Secrecy};
use animesh_guard::unix_ms;
use animesh_rpc::api::{GetAddressBook, GetStatus};
use animesh_seeds::{MAX_VALIDITY, SigningKey, sign_document, to_document, to_list, to_zone};
use clap::ValueHint;
use serde_json::{Value, json};

use super::context::Context;
use super::failure::{Result, fail, wrong_call};
use super::files;
use super::flags::{NetworkFlag, SeedFlags};
use super::output::{self, count};
use super::process;
use super::values::{self, paths};

/// The publisher's key in the data directory.
const KEY: &str = "seeds.key";
/// No node reads a longer document.
const MAX_DOCUMENT: usize = 1 << 20;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the addresses that a source yields, in order and each once, without dialling any
    #[command(mut_arg("network", |flag| flag.help(
        "The network that a document must be for [default: the one that the data directory remembers, or any]"
    )))]
    Check {
        /// A file, an HTTP(S) URL, dns:NAME or a node's address
        #[arg(value_hint = ValueHint::FilePath, value_parser = paths::seed_source)]
        source: SeedSource,
        #[command(flatten)]
        network: NetworkFlag,
        #[command(flatten)]
        reading: SeedFlags,
    },
    /// Make a seed source from the running node's address book
    Export(ExportArgs),
    /// Sign a JSON seed document, and write the signature beside it as FILE.sig
    Sign {
        /// The document
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// An Ed25519 secret key, as PEM or as a seed in hex or base64 [default: seeds.key in the data directory,
        /// which is made at its first use]
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        key: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
pub struct ExportArgs {
    /// The file to write or replace [default: standard output]
    #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    output: Option<PathBuf>,

    /// One address a line, instead of a JSON document
    #[arg(long, conflicts_with = "zone")]
    list: bool,

    /// DNS records for this name, instead of a JSON document
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,

    /// How long a document is valid, up to 14d
    #[arg(long, value_name = "TIME", default_value = "14d", value_parser = values::duration)]
    valid_for: Duration,
}

pub fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Check { source, network, reading } => {
            let network = network.named()?.or(DataDir::network_of(&context.dir())?);
            reading.warn_of_unsigned([&source]);
            let options = reading.options(network.map(|network| network.chain_id));
            let seeds = process::block_on(async { Ok(source.fetch(&options).await?) })?;
            // Scripts read this with or without --json, and people can too.
            let found = json!({"addrs": seeds.iter().map(|seed| &seed.addr).collect::<Vec<_>>()});
            context.out.result(&found, format_args!("{found:#}"))
        }
        Command::Export(args) => export(args, context),
        Command::Sign { file, key } => sign(&file, key, context),
    }
}

fn export(args: ExportArgs, context: &Context) -> Result {
    if args.valid_for > MAX_VALIDITY {
        wrong_call!("--valid-for: nodes refuse a document that is valid for more than 14 days");
    }
    let node = context.client()?;
    let seeds = node.call(GetAddressBook {})?;
    if seeds.is_empty() {
        fail!("the node knows no address of a full node that it could pass on; export again once it has had peers");
    }
    let text = match &args.zone {
        Some(name) => to_zone(&seeds, name),
        None if args.list => to_list(&seeds),
        None => to_document(&seeds, node.call(GetStatus {})?.chain_id, unix_ms() / 1000, args.valid_for),
    };
    let Some(path) = args.output.filter(|path| path != Path::new("-")) else {
        let json = serde_json::from_str::<Value>(&text).unwrap_or_else(|_| text.lines().collect());
        return context.out.result(&json, text.trim_end());
    };
    files::replace(&path, text.as_bytes(), Secrecy::Public)?;
    context.out.result(
        &json!({"file": path.to_string_lossy(), "count": seeds.len()}),
        format_args!("Wrote {} to {}.", count(seeds.len(), "seed"), path.display()),
    )
}

fn sign(file: &Path, named_key: Option<PathBuf>, context: &Context) -> Result {
    let is_new = named_key.is_none() && !animesh::data_dir::files::exists(&context.root.join(KEY))?;
    let key_file = named_key.unwrap_or_else(|| context.root.join(KEY));
    let key = if is_new { SigningKey::generate() } else { SigningKey::read(&key_file)? };
    let signed = sign_document(&file.to_string_lossy(), &files::read(file, MAX_DOCUMENT)?, &key, unix_ms() / 1000)?;
    if is_new {
        animesh_guard::files::stored::create_dir(&context.root)?;
        files::create(&key_file, key.to_pem().as_bytes(), Secrecy::Secret)?;
        output::note(format_args!("Made a signing key in {}. Keep it, and keep it secret.", key_file.display()));
    }
    let (beside, public_key) = (file.with_added_extension("sig"), key.public_key().to_string());
    files::replace(&beside, signed.signature.as_bytes(), Secrecy::Public)?;
    context.out.result(
        &json!({"signature": beside.to_string_lossy(), "seedsKey": public_key, "count": signed.seeds.len()}),
        format_args!("Wrote {}. Publish it beside the document; nodes take --seeds-key {public_key}", beside.display()),
    )
}
