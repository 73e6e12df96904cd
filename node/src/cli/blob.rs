//! `animesh blob`: publish a file as a blob, and get one back.

use std::fs;
use std::path::{Path, PathBuf};

use animesh::data_dir::Secrecy;
use animesh::{Amount, BlobStatus, Hash, Tx};
use animesh_chain::blobs::manifest_of;
use animesh_rpc::api::{GetBlob, Hex, ListBlobs, PutBlob, RemoveBlob};
use animesh_rpc::payment;
use animesh_wallet::{Account, Payer};
use animesh_wire::cbor;
use animesh_wire::limits::MAX_BLOB;
use bytes::Bytes;
use clap::ValueHint;
use indicatif::HumanBytes;
use serde_json::json;

use super::context::Context;
use super::failure::{Doing, Result, fail, wrong_call};
use super::fee::Fee;
use super::output::{self, Table};
use super::{files, tx, values};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Pay for a file, keep it and offer it to peers; prints its commitment
    Put(Box<PutArgs>),
    /// Write a blob to a file; peers are asked for it if the node does not hold it
    Get {
        /// What `blob put` printed
        #[arg(value_parser = values::hash)]
        commitment: Hash,

        /// Where to write it, or - for standard output
        #[arg(short, long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        output: PathBuf,

        /// Replace a file that holds something else
        #[arg(long)]
        force: bool,
    },
    /// List the blobs that the node holds, the oldest first
    List,
    /// Delete the node's copy of a blob
    Remove {
        /// Its commitment
        #[arg(value_parser = values::hash)]
        commitment: Hash,
    },
}

#[derive(clap::Args)]
pub struct PutArgs {
    /// A file of up to 32 MiB, or - for standard input
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,

    /// Who pays: an account in the wallet [default: dev0, where the network funds it]
    #[arg(long, value_name = "ACCOUNT")]
    from: Option<Account>,

    /// A namespace, for programs that pick their blobs out of the chain
    #[arg(long, value_name = "N", default_value = "0", value_parser = values::number(0..=u64::MAX))]
    ns: u64,

    #[command(flatten)]
    fee: Fee,

    /// The payment's nonce, as for `tx send` [default: the next]
    #[arg(long, value_name = "N", value_parser = values::number(0..=u64::MAX))]
    nonce: Option<u64>,

    #[command(flatten)]
    wait: tx::Wait,
}

pub fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Put(args) => put(*args, context),
        Command::Get { commitment, output, force } => get(commitment, &output, force, context),
        Command::List => list(context),
        Command::Remove { commitment } => {
            context.client()?.call(RemoveBlob { commitment })?;
            context.out.result(&json!({"commitment": commitment}), format_args!("Removed blob {commitment}."))
        }
    }
}

fn put(args: PutArgs, context: &Context) -> Result {
    args.fee.check()?;
    let keys = context.keystore()?;
    let key = match (&args.from, keys.dev_accounts().into_iter().next()) {
        (Some(account), _) => context.passphrase.unlock(keys.find(account)?)?,
        (None, Some((_, dev0))) => dev0,
        (None, None) => wrong_call!("this network has no public accounts; say who pays with --from"),
    };
    let data = files::read(&args.file, MAX_BLOB as usize)?;
    if data.is_empty() {
        fail!("{} is empty, and a blob holds at least one byte", args.file.display());
    }
    let (info, node) = (manifest_of(&data, args.ns)?.info, context.client()?);
    let (payload, data) = (Bytes::from(cbor::encode(&info)), Hex::encode(&data));
    let mut payer = tx::payer(&node, key, args.nonce)?;
    let fee = Some(args.fee.or(payer.least_fee(payload.len()))?);
    let sign = |payer: &mut Payer| payer.sign(None, Amount(0), payload.clone(), fee);
    let send = |tx: &Tx| {
        node.clone().without_timeout().try_call(PutBlob { raw_tx: Hex::encode(&tx.cbor()), data: data.clone() })
    };
    let tx = payment::submit(&node, &mut payer, args.nonce, sign, "blob", send)?;

    let (hash, status) = (tx.hash(), tx::outcome(context, &node, &tx, args.wait)?);
    if !context.out.json {
        output::note(format_args!("The node holds {}, paid for by transaction {hash}.", HumanBytes(info.size)));
    }
    let mut json = serde_json::to_value(status)?;
    for (name, value) in [("commitment", json!(info.commitment)), ("ns", json!(info.ns)), ("size", json!(info.size))] {
        json[name] = value;
    }
    json["tx"] = json!(hash);
    context.out.result(&json, info.commitment)
}

fn get(commitment: Hash, path: &Path, force: bool, context: &Context) -> Result {
    let digits = context.client()?.without_timeout().call(GetBlob { commitment })?;
    let data = digits.decode().doing("the node's answer is no blob")?;
    if path == "-" {
        return output::bytes(&data);
    }
    write(path, &data, force)?;
    let json = json!({"commitment": commitment, "size": data.len(), "path": path.to_string_lossy()});
    context.out.result(&json, format_args!("Wrote {} to {}.", HumanBytes(data.len() as u64), path.display()))
}

/// Writes the file whole or not at all. Without `force`, nothing that was in it is lost.
fn write(path: &Path, data: &[u8], force: bool) -> Result {
    let Ok(there) = path.metadata() else { return files::create(path, data, Secrecy::Public) };
    if !there.is_file() {
        return fs::write(path, data).doing(format_args!("cannot write {}", path.display()));
    }
    if there.len() == data.len() as u64 && fs::read(path).is_ok_and(|old| old == data) {
        return Ok(());
    }
    if there.len() > 0 && !force {
        fail!("{} already exists and holds something else; choose another name, or add --force", path.display());
    }
    files::replace(path, data, Secrecy::Public)
}

fn list(context: &Context) -> Result {
    let blobs = context.client()?.call(ListBlobs {})?;
    let mut table = Table::new(&["COMMITMENT", "SIZE", "NAMESPACE", "FROM", "STATE"]);
    for BlobStatus { info, own, complete, .. } in &blobs {
        let (from, state) = (if *own { "you" } else { "peers" }, if *complete { "complete" } else { "unfinished" });
        table.row(&[&info.commitment, &HumanBytes(info.size), &info.ns, &from, &state]);
    }
    context.out.list(&blobs, table, "The node holds no blobs.")
}
