//! `animesh tx`: send a payment, or look one up.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use animesh::{Address, Amount, Hash, Tx, TxStatus};
use animesh_wire::limits::MAX_TX_PAYLOAD;
use animesh_wire::to_hex;
use bytes::Bytes;
use clap::ValueHint;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::client::{Answer, Client};
use super::context::Context;
use super::failure::{Result, fail};
use super::keystore::Account;
use super::output::{self, Table, count, span};
use super::payment::{Payer, Turn, next_nonce};
use super::{files, values};

const POLL: Duration = Duration::from_millis(50);
/// During a reorganisation a transaction is for a moment in neither a block nor the pool.
const GONE_AFTER: Duration = Duration::from_secs(3);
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

    /// What the miner gets, in ANM [default: the least that is relayed]
    #[arg(long, value_name = "ANM", allow_negative_numbers = true)]
    fee: Option<Amount>,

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

pub fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Send(args) => send(*args, context),
        Command::Get { hash } => {
            let node = context.client()?;
            let Some(tx) = node.call("tx.getTransactionByHash", json!([hash]))? else {
                fail!("the node has no transaction {hash}, in its pool or in a block")
            };
            show(context, tx, status(&node, hash)?)
        }
    }
}

fn send(args: SendArgs, context: &Context) -> Result {
    let keys = context.keystore()?;
    let (_, to) = (keys.address(&args.from)?, keys.address(&args.to)?);
    let payload = args.payload.as_deref().map(|path| files::read(path, MAX_TX_PAYLOAD)).transpose()?;
    let payload = payload.map_or_else(Bytes::new, |bytes| Bytes::copy_from_slice(&bytes));
    let node = context.client()?;
    // Last, so that nobody types a passphrase for a call that was wrong anyway.
    let mut payer = Payer::ask(&node, keys.key(&args.from)?)?;
    let tx =
        submit(&node, &mut payer, args.nonce, |payer| payer.sign(Some(to), args.value, payload.clone(), args.fee))?;

    let hash = tx.hash();
    if args.nonce.is_some()
        && let Ok(next) = next_nonce(&node, tx.from)
        && next < tx.nonce
    {
        output::note(format_args!("It cannot be mined until the account has used the nonces from {next} up to it."));
    }
    let status = if args.wait { wait(context, &node, hash, args.timeout)? } else { TxStatus::Pending };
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
    let _turn = Turn::wait(node, payer.address())?;
    payer.nonce = fixed.map_or_else(|| next_nonce(node, payer.address()), Ok)?;
    let mut races = 0;
    loop {
        let tx = sign(payer);
        let unsure = format!(". It may have been taken all the same: try `tx get {}` before you pay again", tx.hash());
        let Err(why) = send(&tx).map_err(|failure| failure.and(&unsure))? else { return Ok(tx) };
        payer.nonce = next_nonce(node, tx.from)?;
        races += 1;
        let lost_a_race = fixed.is_none() && payer.nonce > tx.nonce && status(node, tx.hash())? == TxStatus::Unknown;
        if !lost_a_race || races > NONCE_RACES {
            fail!("the node refused the {what}: {why}");
        }
    }
}

fn status(node: &Client, hash: Hash) -> Result<TxStatus> {
    node.call("tx.getStatus", json!([hash]))
}

/// Waits until the transaction is in a block.
pub fn wait(context: &Context, node: &Client, hash: Hash, timeout: Duration) -> Result<TxStatus> {
    let mut hint = context.network()?.retarget.is_none().then(|| context.command("mine"));
    if std::io::stderr().is_terminal() {
        output::note(format_args!("Sent {hash}. Ctrl-C ends the wait, not the payment."));
    }
    let (started, mut last_seen) = (Instant::now(), Instant::now());
    loop {
        match status(node, hash) {
            Ok(mined @ TxStatus::Mined { .. }) => return Ok(mined),
            Ok(TxStatus::Pending) => last_seen = Instant::now(),
            Ok(_) if last_seen.elapsed() < GONE_AFTER => {}
            Ok(_) => fail!("the transaction {hash} left the pool unmined: another took its nonce, or spent its funds"),
            Err(why) => fail!("the transaction {hash} was sent, so do not send it again; but {}", why.sentence()),
        }
        if started.elapsed() >= timeout {
            fail!("the transaction {hash} is still pending after {}; `tx get` follows it", span(timeout));
        }
        if let Some(command) = hint.take_if(|_| started.elapsed() >= Duration::from_secs(1)) {
            output::note(format_args!("Waiting for a block. On this network, `{command}` makes one."));
        }
        thread::sleep(POLL);
    }
}

fn show(context: &Context, mut json: Value, status: TxStatus) -> Result {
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
    match status {
        TxStatus::Mined { height } => table.field("Status", format_args!("mined in block {height}")),
        TxStatus::Pending => table.field("Status", "pending"),
        _ => table.field("Status", "not on the best chain"),
    };
    if let (Value::Object(fields), Value::Object(status)) = (&mut json, serde_json::to_value(status)?) {
        fields.extend(status);
    }
    context.out.result(&json, table)
}
