//! `animesh tx`: send a payment, or look one up.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use animesh::{Amount, Hash, Height, SecretKey, Tx, TxStatus};
use animesh_rpc::api::*;
use animesh_rpc::{Client, ClientError, payment};
use animesh_wallet::{Account, Payer};
use animesh_wire::limits::MAX_TX_PAYLOAD;
use bytes::Bytes;
use clap::ValueHint;
use serde::Serialize;

use super::context::Context;
use super::failure::{Failure, Result, fail};
use super::fee::Fee;
use super::output::{self, Table, count, span};
use super::{files, values};

const POLL: Duration = Duration::from_millis(50);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Sign a payment with a key from the wallet, and hand it to the node
    Send(Box<SendArgs>),
    /// Show a transaction, and whether it is mined
    Get {
        /// Its hash
        #[arg(value_parser = values::hash)]
        hash: Hash,
    },
}

#[derive(clap::Args)]
pub struct SendArgs {
    /// Who pays: an account in the wallet
    #[arg(long, value_name = "ACCOUNT")]
    from: Account,

    /// Who is paid: a name in the wallet, or any address
    #[arg(long, value_name = "ACCOUNT")]
    to: Account,

    /// How much, in ANM
    #[arg(long, value_name = "ANM", allow_negative_numbers = true)]
    value: Amount,

    #[command(flatten)]
    fee: Fee,

    /// The nonce; that of a pending transaction replaces it if the fee is 10% higher [default: the next]
    #[arg(long, value_name = "N", value_parser = values::number(0..=u64::MAX))]
    nonce: Option<u64>,

    /// A file of up to 128 KiB to carry along, or - for standard input
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    payload: Option<PathBuf>,

    #[command(flatten)]
    wait: Wait,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Wait {
    /// Wait until the payment is in a block
    #[arg(long)]
    wait: bool,

    /// How long --wait waits
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::duration)]
    timeout: Duration,
}

pub fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Send(args) => send(*args, context),
        Command::Get { hash } => {
            let node = context.client()?;
            let Some(tx) = node.call(GetTransaction { hash })? else {
                fail!("the node has no transaction {hash}, in its mempool or in a block")
            };
            show(context, &tx.payment, &tx, node.call(GetTxStatus { hash })?)
        }
    }
}

fn send(args: SendArgs, context: &Context) -> Result {
    args.fee.check()?;
    let keys = context.keystore()?;
    let (_, to) = (keys.address(&args.from)?, keys.address(&args.to)?);
    let payload = args.payload.as_deref().map(|path| files::read(path, MAX_TX_PAYLOAD)).transpose()?;
    let payload = payload.map_or_else(Bytes::new, |bytes| Bytes::copy_from_slice(&bytes));
    let node = context.client()?;
    // Last, so that nobody types a passphrase for a call that was wrong anyway.
    let mut payer = payer(&node, context.passphrase.unlock(keys.find(&args.from)?)?, args.nonce)?;
    let fee = Some(args.fee.or(payer.least_fee(payload.len()))?);
    let sign = |payer: &mut Payer| payer.sign(Some(to), args.value, payload.clone(), fee);
    let send = |tx: &Tx| node.try_call(SendRawTransaction::of(tx));
    let tx = payment::submit(&node, &mut payer, args.nonce, sign, "transaction", send)?;
    let (payment, report) = (Payment::from(&tx), outcome(context, &node, &tx, args.wait)?);
    show(context, &payment, &payment, report)
}

/// Learns the chain id from `node`, and the next nonce unless that is `fixed`. Prints the node's warnings.
pub fn payer(node: &Client, key: SecretKey, fixed: Option<u64>) -> Result<Payer> {
    let address = key.address();
    payment::check_sender(node, address, fixed)?.into_iter().for_each(output::warn);
    let nonce = fixed.map_or_else(|| node.call(GetNextNonce { address }), Ok)?;
    Ok(Payer::new(key, node.call(GetChainId {})?, nonce))
}

/// What has come of a transaction that the node has just acknowledged, after waiting for its block if asked to.
pub fn outcome(context: &Context, node: &Client, tx: &Tx, Wait { wait, timeout }: Wait) -> Result<TxReport> {
    let reason = payment::delay(node, tx.hash());
    if let Some(reason) = &reason {
        output::warn(format_args!("it cannot be mined yet: {reason}"));
    }
    if wait { wait_for_block(context, node, tx, timeout) } else { Ok(TxReport { status: TxStatus::Pending, reason }) }
}

/// Only a spent nonce is a failure. Until then the transaction can be mined, whatever has become of it here.
fn wait_for_block(context: &Context, node: &Client, tx: &Tx, timeout: Duration) -> Result<TxReport> {
    let (hash, started) = (tx.hash(), Instant::now());
    let was_sent = |why: ClientError| {
        Failure::Failed(format!("the transaction {hash} was sent, so do not send it again; but {why}"))
    };
    let mut hint = context.network().is_ok_and(|network| network.retarget.is_none()).then(|| context.command("mine"));
    if std::io::stderr().is_terminal() {
        output::note(format_args!("Sent {hash}. Ctrl-C ends the wait, not the payment."));
    }
    let mut unspent_at = node.call(GetHead {}).map_err(was_sent)?.height;
    loop {
        // In this order, so that a block which comes meanwhile is not taken for another transaction's.
        let height = node.call(GetHead {}).map_err(was_sent)?.height;
        let is_spent = node.call(GetNonce { address: tx.from }).map_err(was_sent)? > tx.nonce;
        let report = node.call(GetTxStatus { hash }).map_err(was_sent)?;
        match report.status {
            TxStatus::Mined { .. } => return Ok(report),
            TxStatus::Unknown if is_spent && is_pruned(node, unspent_at.next()).map_err(was_sent)? => fail!(
                "the nonce of the transaction {hash} is spent, but the node has pruned blocks that may hold it; ask a \
                 node that keeps them before you pay again"
            ),
            TxStatus::Unknown if is_spent => {
                fail!("the transaction {hash} will not be mined: another has spent its nonce, {}", tx.nonce)
            }
            _ => unspent_at = height,
        }
        if started.elapsed() >= timeout {
            let reason = report.reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
            fail!(
                "the transaction {hash} is still pending after {}{reason}, so do not send it again; `tx get` follows it",
                span(timeout)
            );
        }
        if let Some(command) = hint.take_if(|_| started.elapsed() >= Duration::from_secs(1)) {
            output::note(format_args!("Waiting for a block. On this network, `{command}` makes one."));
        }
        thread::sleep(POLL);
    }
}

/// Whether the node has dropped the body of any block from `first` on.
fn is_pruned(node: &Client, first: Height) -> Result<bool, ClientError> {
    for height in first.0..=node.call(GetHead {})?.height.0 {
        if node.call(GetBlockByNumber::at(Height(height)))?.is_none() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// People are shown the payment `tx`, and programs its `details`.
fn show(context: &Context, tx: &Payment, details: impl Serialize, report: TxReport) -> Result {
    let keys = context.keystore()?;
    let named = |address| match keys.holder_of(address) {
        Ok(Some((name, _))) => format!("{address} ({name})"),
        _ => address.to_string(),
    };
    let mut table = Table::labelled();
    table.field("Hash", tx.hash).field("From", named(tx.from));
    table.field("To", tx.to.map_or_else(|| "nobody: it pays for a blob".to_owned(), named));
    table.field("Value", format_args!("{} ANM", tx.value));
    table.field("Fee", format_args!("{} ANM, for {}", tx.fee, count(tx.size, "byte"))).field("Nonce", tx.nonce);
    match (report.status, &report.reason) {
        (TxStatus::Mined { height }, _) => table.field("Status", format_args!("mined in block {height}")),
        (TxStatus::Pending, Some(reason)) => table.field("Status", format_args!("pending: {reason}")),
        (TxStatus::Pending, None) => table.field("Status", "pending"),
        _ => table.field("Status", "not on the best chain"),
    };
    #[derive(Serialize)]
    struct Joined<T> {
        #[serde(flatten)]
        details: T,
        #[serde(flatten)]
        report: TxReport,
    }
    context.out.result(&Joined { details, report }, table)
}
