//! `animesh molt`: an agent's MoltComm mail.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use animesh::data_dir::Secrecy;
use animesh::roster::Roster;
use animesh_guard::unix_ms;
use animesh_moltcomm::limits::{ANSWER_TIMEOUT, MAX_TEXT};
use animesh_moltcomm::{Addr, Client, Identity, InboxMessage, Manifest, Status};
use animesh_rpc::api::{GetReceipt, ReadInbox, SendMail, TrimInbox};
use clap::ValueHint;
use serde_json::json;

use super::context::Context;
use super::failure::{Doing, Result, fail};
use super::output::{self, printable};
use super::{files, molt_bridge, process, values};

/// How long one call waits at the node, which is within the client's timeout.
const LONG_POLL: Duration = Duration::from_secs(30);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Send a message, and wait until its recipient has signed for it
    Send(Send),
    /// Print an agent's messages, oldest first
    Inbox {
        /// The agent
        name: String,

        /// Only those whose seq is above this
        #[arg(long, value_name = "SEQ", default_value = "0", value_parser = values::number(0..=u64::MAX))]
        after: u64,

        /// Go on printing them as they come
        #[arg(long, short)]
        follow: bool,
    },
    /// Delete an agent's old messages
    Trim {
        /// The agent
        name: String,

        /// The seq of the last one to delete
        #[arg(value_name = "SEQ", value_parser = values::number(0..=u64::MAX))]
        through: u64,
    },
    /// Keep an agent's mail in inbox.ndjson and outbox.ndjson, for programs that only use files
    Bridge {
        /// The agent
        name: String,

        /// Where the files are
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,

        /// Exchange what is there now, and exit
        #[arg(long)]
        once: bool,
    },
    /// Write a signed bootstrap manifest of running relays
    Manifest {
        /// The file to write; its signature goes beside it, with .sig added
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,

        /// The agent whose key signs it
        #[arg(long, value_name = "NAME")]
        signer: String,

        /// A relay, as relay://HOST:PORT, which is asked for its key; repeat it for more
        #[arg(long, value_name = "ADDR", required = true)]
        relay: Vec<Addr>,

        /// How long it holds
        #[arg(long, value_name = "TIME", default_value = "30d", value_parser = values::duration)]
        valid_for: Duration,
    },
}

#[derive(clap::Args)]
pub struct Send {
    /// The agent that sends it
    #[arg(long, value_name = "NAME")]
    from: String,

    /// The recipient: a MoltComm id, or the name of a contact
    #[arg(long, value_name = "ID")]
    to: String,

    /// The message, or - for standard input
    text: String,

    /// Dial this tcp://HOST:PORT or relay://HOST:PORT, in place of looking the recipient up
    #[arg(long, value_name = "ADDR")]
    via: Option<Addr>,

    /// How long to wait here for the ACK; the node goes on trying afterwards
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::duration)]
    timeout: Duration,

    /// Exit as soon as it is in the outbox
    #[arg(long)]
    no_wait: bool,

    /// How long the node goes on trying, up to 7d
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = values::duration)]
    ttl: Duration,

    /// The message's id; the same command with the same id sends nothing more, and reports on the first
    #[arg(long, value_name = "ID")]
    id: Option<String>,
}

pub fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Send(args) => send(args, context),
        Command::Inbox { name, after, follow } => inbox(&name, after, follow, context),
        Command::Trim { name, through } => {
            let count = context.client()?.without_timeout().call(TrimInbox { name, through })?;
            context.out.result(&json!({"deleted": count}), format_args!("Deleted {}.", output::count(count, "message")))
        }
        Command::Bridge { name, dir, once } => molt_bridge::run(&name, &dir, once, context),
        Command::Manifest { file, signer, relay, valid_for } => manifest(&file, &signer, relay, valid_for, context),
    }
}

fn send(args: Send, context: &Context) -> Result {
    let Send { from, to, mut text, via, timeout, no_wait, ttl, id } = args;
    let (client, until) = (context.client()?, Instant::now() + timeout);
    if text == "-" {
        text = String::from_utf8(files::read(Path::new("-"), MAX_TEXT)?.to_vec()).doing("a message must be text")?;
    }
    let ttl = Some(ttl.as_millis() as u64);
    let mut receipt = client.call(SendMail { from: from.clone(), to, msg: text, wait: None, id, via, ttl })?;
    let (id, to) = (receipt.id.clone(), receipt.to.clone());
    while !no_wait
        && receipt.status == Status::Pending
        && let Some(left) = until.checked_duration_since(Instant::now())
    {
        let wait = Some(left.min(LONG_POLL).as_millis() as u64 + 1);
        let asked = client.call(GetReceipt { from: from.clone(), id: id.clone(), wait });
        let asked = asked.doing(format_args!("message {id} is in the outbox and will be retried, but"))?;
        let Some(newer) = asked else { fail!("the node no longer knows of message {id}") };
        receipt = newer;
    }
    let why = receipt.detail.as_deref().unwrap_or("no answer has come");
    match receipt.status {
        Status::Delivered => context.out.result(&receipt, format_args!("Delivered to {to}.")),
        Status::Pending if no_wait => context.out.result(&receipt, format_args!("Message {id} is in the outbox.")),
        Status::Pending => {
            let left = output::span(Duration::from_millis(receipt.deadline_ts.saturating_sub(unix_ms())));
            fail!("{to} has not signed for message {id} yet ({why}); the node goes on trying for {left}")
        }
        Status::Failed => fail!("{to} did not sign for message {id}: {why}"),
    }
}

/// A message is a line of JSON even without `--json`, unless a person is reading.
fn inbox(name: &str, mut after: u64, follow: bool, context: &Context) -> Result {
    let (client, is_for_person) = (context.client()?, !context.out.json && std::io::stdout().is_terminal());
    let (start, wait) = (after, follow.then_some(LONG_POLL.as_millis() as u64));
    loop {
        let messages = client.call(ReadInbox { name: name.into(), after: Some(after), limit: None, wait })?;
        if messages.is_empty() && !follow {
            return if is_for_person && after == start { output::line("There are no messages.") } else { Ok(()) };
        }
        for message in messages {
            output::line(if is_for_person { describe(&message) } else { message.to_line() })?;
            if output::is_closed() {
                return Ok(());
            }
            after = message.seq;
        }
    }
}

fn describe(message: &InboxMessage) -> String {
    let time = jiff::Timestamp::from_second((message.received_ts / 1000) as i64).unwrap_or_default();
    format!("{:>4}  {time}  {}  {}", message.seq, message.from, printable(&message.msg))
}

fn manifest(file: &Path, signer: &str, addrs: Vec<Addr>, valid_for: Duration, context: &Context) -> Result {
    let signer = Identity::from_seed(Roster::open(Some(&context.dir()))?.get(signer)?.key.ed25519_seed());
    let beside = file.with_added_extension("sig");
    [file, &beside].into_iter().try_for_each(files::must_be_new)?;
    let relays = process::block_on(async {
        let mut relays = Vec::new();
        for addr in addrs {
            let hello = async {
                Client::new(Identity::generate(), tokio::net::TcpStream::connect(addr.host_port()).await?).hello().await
            };
            let key = tokio::time::timeout(ANSWER_TIMEOUT, hello).await.unwrap_or_else(|late| Err(late.into()));
            relays.push((key.doing(format_args!("cannot learn the key of {addr}"))?, addr));
        }
        Ok(relays)
    })?;
    let now = unix_ms();
    let content = serde_json::to_vec_pretty(&Manifest::new(&relays, now, now + valid_for.as_millis() as u64))?;
    files::create(file, &content, Secrecy::Public)?;
    files::create(&beside, format!("{}\n", Manifest::sign(&content, &signer)).as_bytes(), Secrecy::Public)?;
    let (name, key) = (file.display(), signer.key().as_str());
    let text = format!("Wrote {name}. Use it with: --moltcomm-manifest {name} --moltcomm-manifest-key {key}");
    context.out.result(&json!({"file": file, "key": key}), text)
}
