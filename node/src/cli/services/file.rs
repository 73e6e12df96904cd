//! `animesh file`. The command reads and writes the files, so the node needs no right to them.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use animesh_guard::printable;
use animesh_rpc::api::{ConnectFiles, ListenForFiles, ReceivedFile};
use animesh_tunnel::files::{self, Receiver, Transfer};
use animesh_tunnel::limits::{CLOSE_TIMEOUT, MAX_TRANSFERS};
use clap::ValueHint;
use indicatif::HumanBytes;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::cli::attach::{self, Peer};
use crate::cli::context::Context;
use crate::cli::failure::{Failure, Result, fail};
use crate::cli::output::{self, count};
use crate::cli::terminal::Progress;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Send a file or a folder to a contact that is receiving; sending it again resumes it
    Send {
        /// The file or the folder
        #[arg(value_hint = ValueHint::AnyPath)]
        path: PathBuf,

        /// The agent of this node that sends
        #[arg(long, value_name = "AGENT")]
        from: String,

        /// The agent that receives: a contact's name, or any id
        #[arg(long, value_name = "AGENT")]
        to: String,
    },
    /// Receive files and folders from an agent's contacts, until stopped
    Receive {
        /// The agent of this node that receives
        agent: String,

        /// Where they are put; nothing there is overwritten
        #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        dir: PathBuf,

        /// Exit after one transfer
        #[arg(long)]
        once: bool,
    },
}

pub async fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Send { path, from, to } => send(path, ConnectFiles { from, to }, context).await,
        Command::Receive { agent, dir, once } => attach::until_stopped(receive(agent, dir, once, context)).await,
    }
}

fn describe(Transfer { name, files, bytes, resumed, .. }: &Transfer) -> String {
    let resumed = if *resumed > 0 { format!(", resumed at {}", HumanBytes(*resumed)) } else { String::new() };
    format!("{} ({}, {}{resumed})", printable(name), count(*files, "file"), HumanBytes(*bytes))
}

fn progress(job: &'static str) -> impl FnMut(u64, u64) + Send {
    let mut bar = None;
    move |done, total| bar.get_or_insert_with(|| Progress::of_bytes(job)).set(done, total)
}

async fn send(path: PathBuf, request: ConnectFiles, context: &Context) -> Result {
    context.client()?;
    let (to, pinned, flushed) = (request.to.clone(), Mutex::new(request), Mutex::new(None));
    let open = async || {
        let request = pinned.lock().clone();
        let (callee, substream, running) = attach::open(&context.client()?, request).await?;
        pinned.lock().to = callee.key.to_string();
        *flushed.lock() = Some(running);
        Ok(substream)
    };
    // Either node may be restarting.
    let connect =
        || async { open().await.map_err(|why: Failure| io::Error::new(ErrorKind::NotConnected, why.sentence())) };
    let transfer = files::send(&path, connect, progress("Sending")).await;
    // The receiver is to hear why, if it has failed here.
    if let Some(running) = flushed.into_inner() {
        _ = timeout(CLOSE_TIMEOUT, running).await;
    }
    let transfer = transfer?;
    context.out.result(&transfer, format_args!("Sent {} to {}.", describe(&transfer), printable(&to)))
}

async fn receive(actor: String, dir: PathBuf, once: bool, context: &Context) -> Result {
    let (receiver, (sender, mut ended)) = (Receiver::new(&dir)?, mpsc::channel(MAX_TRANSFERS));
    let accept = |peer: Peer, substream| {
        let (receiver, sender) = (receiver.clone(), sender.clone());
        tokio::spawn(async move {
            let outcome = receiver.receive(peer.key.0, substream, progress("Receiving")).await;
            _ = sender.send((peer, outcome)).await;
        });
    };
    let ready = format!("Receiving files for {} into {}. Ctrl-C ends it.", printable(&actor), dir.display());
    let began = |_, _: &mut _| {
        if !context.out.json {
            return output::line(ready);
        }
        // Each line of JSON is a transfer.
        output::note(ready);
        Ok(())
    };
    let reporting = async {
        while let Some((Peer { agent_id: from, key, .. }, outcome)) = ended.recv().await {
            match outcome {
                Ok(transfer) => {
                    let text = format!("Received {} from {from}.", describe(&transfer));
                    context.out.result(&ReceivedFile { from, key, path: dir.join(&transfer.name), transfer }, text)?;
                    if once {
                        break;
                    }
                }
                Err(why) if why.kind() != ErrorKind::Other => {
                    output::warn(format_args!("a transfer from {from} was interrupted, and can be resumed: {why}"));
                }
                Err(why) if once => fail!("the transfer from {from} has failed: {why}"),
                Err(why) => output::warn(format_args!("a transfer from {from} has failed: {why}")),
            }
        }
        Ok(())
    };
    tokio::select! {
        outcome = attach::hold(context, ListenForFiles { actor }, began, accept) => outcome,
        outcome = reporting => outcome,
    }
}
