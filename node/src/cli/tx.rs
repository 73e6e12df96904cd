//! `animesh tx`: send a payment, or look one up.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use animesh::{Address, Amount, Hash, Height, Tx, TxStatus};
use animesh_wallet::{Account, Payer, SenderLock};
use animesh_wire::limits::MAX_TX_PAYLOAD;
use animesh_wire::to_hex;
use bytes::Bytes;
use clap::ValueHint;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::client::{Answer, Client};
use super::context::Context;
use super::failure::{Failure, Result, fail};
use super::fee::Fee;
use super::output::{self, Table, count, span};
use super::payment::{self, next_nonce};
use super::{files, values};

const POLL: Duration = Duration::from_millis(50);
/// How often a payment is signed anew because another program took its nonce first.
const NONCE_RACES: usize = 50;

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

    /// Wait until it is in a block
    #[arg(long)]
    wait: bool,

    /// How long --wait waits
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = values::duration)]
    timeout: Duration,
}

/// What people want to know of a transaction.
#[derive(Serialize, Deserialize)]
struct Payment {
    hash: Hash,
    from: Address,
    to: Option<Address>,
    value: Amount,
    fee: Amount,
    nonce: u64,
    size: u64,
}

/// The result of `tx.getStatus`.
#[derive(Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    status: TxStatus,
    /// Why it cannot be mined now, if it is pending.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
}

pub fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Send(args) => send(*args, context),
        Command::Get { hash } => {
            let node = context.client()?;
            let Some(tx) = node.call("tx.getTransactionByHash", json!([hash]))? else {
                fail!("the node has no transaction {hash}, in its mempool or in a block")
            };
            show(context, tx, status(&node, hash)?)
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
    let mut payer = payment::payer(&node, context.passphrase.unlock(keys.find(&args.from)?)?, args.nonce)?;
    let fee = Some(args.fee.or(payer.least_fee(payload.len()))?);
    let tx = submit(&node, &mut payer, args.nonce, |payer| payer.sign(Some(to), args.value, payload.clone(), fee))?;

    let (hash, status) = (tx.hash(), outcome(context, &node, &tx, args.wait.then_some(args.timeout))?);
    let payment =
        Payment { hash, from: tx.from, to: tx.to, value: tx.value, fee: tx.fee, nonce: tx.nonce, size: tx.size() };
    show(context, serde_json::to_value(payment)?, status)
}

/// Hands the node what `sign` makes, with the nonce `fixed` or else with the next that is free.
pub fn submit(node: &Client, payer: &mut Payer, fixed: Option<u64>, sign: impl Fn(&mut Payer) -> Tx) -> Result<Tx> {
    let send = |tx: &Tx| node.ask("tx.sendRawTransaction", json!([to_hex(&tx.cbor())]));
    submit_by(node, payer, fixed, sign, "transaction", send)
}

/// The same through `send`, for a transaction that travels with `what` it pays for.
pub fn submit_by(
    node: &Client,
    payer: &mut Payer,
    fixed: Option<u64>,
    sign: impl Fn(&mut Payer) -> Tx,
    what: &str,
    send: impl Fn(&Tx) -> Result<Answer<Hash>>,
) -> Result<Tx> {
    let _lock = SenderLock::acquire(node.dir(), payer.address())?;
    payer.nonce = fixed.map_or_else(|| next_nonce(node, payer.address()), Ok)?;
    let mut races = 0;
    loop {
        let tx = sign(payer);
        let unsure = format!(". It may have been taken all the same: try `tx get {}` before you pay again", tx.hash());
        let Err(why) = send(&tx).map_err(|failure| failure.and(&unsure))? else { return Ok(tx) };
        // A node whose disk fails answers with an error, though the transaction may have reached a miner.
        if !status(node, tx.hash()).is_ok_and(|report| report.status == TxStatus::Unknown) {
            fail!("the node did not acknowledge the {what}: {why}{unsure}");
        }
        payer.nonce = next_nonce(node, tx.from)?;
        races += 1;
        let lost_a_race = fixed.is_none() && payer.nonce > tx.nonce;
        if !lost_a_race || races > NONCE_RACES {
            fail!("the node refused the {what}: {why}");
        }
    }
}

fn status(node: &Client, hash: Hash) -> Result<Report> {
    node.call("tx.getStatus", json!([hash]))
}

/// Why a transaction that the node has just acknowledged cannot be mined now. Nothing here may look like a failure.
pub fn delay(node: &Client, hash: Hash) -> Option<String> {
    status(node, hash).ok()?.reason
}

/// What has come of a transaction that the node has just acknowledged, after waiting for its block if told how long.
pub fn outcome(context: &Context, node: &Client, tx: &Tx, wait: Option<Duration>) -> Result<Report> {
    let reason = delay(node, tx.hash());
    if let Some(reason) = &reason {
        output::warn(format_args!("it cannot be mined yet: {reason}"));
    }
    match wait {
        Some(timeout) => wait_for_block(context, node, tx, timeout),
        None => Ok(Report { status: TxStatus::Pending, reason }),
    }
}

/// Only a spent nonce is a failure. Until then the transaction can be mined, whatever has become of it here.
fn wait_for_block(context: &Context, node: &Client, tx: &Tx, timeout: Duration) -> Result<Report> {
    let (hash, started) = (tx.hash(), Instant::now());
    let was_sent = |why: Failure| {
        Failure::Failed(format!("the transaction {hash} was sent, so do not send it again; but {}", why.sentence()))
    };
    let mut hint = context.network().map_err(was_sent)?.retarget.is_none().then(|| context.command("mine"));
    if std::io::stderr().is_terminal() {
        output::note(format_args!("Sent {hash}. Ctrl-C ends the wait, not the payment."));
    }
    let mut unspent_at = node.head().map_err(was_sent)?.height;
    loop {
        // In this order, so that a block which comes meanwhile is not taken for another transaction's.
        let height = node.head().map_err(was_sent)?.height;
        let is_spent = node.call::<u64>("state.getNonce", json!([tx.from])).map_err(was_sent)? > tx.nonce;
        let report = status(node, hash).map_err(was_sent)?;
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
fn is_pruned(node: &Client, first: Height) -> Result<bool> {
    for height in first.0..=node.head()?.height.0 {
        if node.block_at(Height(height))?.is_none() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn show(context: &Context, mut json: Value, report: Report) -> Result {
    let tx = Payment::deserialize(&json)?;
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
    if let (Value::Object(fields), Value::Object(status)) = (&mut json, serde_json::to_value(report)?) {
        fields.extend(status);
    }
    context.out.result(&json, table)
}
