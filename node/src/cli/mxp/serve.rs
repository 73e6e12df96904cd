//! `animesh mxp serve`: a command that runs once for each call, event or stream.

use std::sync::Arc;

use animesh::roster::Roster;
use animesh_guard::printable;
use animesh_mxp::limits::{DEFAULT_TIMEOUT, MAX_PAYLOAD};
use animesh_mxp::{Code, Fault, Incoming, Registration, StreamReceiver, StreamSender, Uuid};
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::program::{Program, Run};
use super::via::Via;
use crate::cli::context::Context;
use crate::cli::failure::{Result, wrong_call};
use crate::cli::{output, process, values};

#[derive(clap::Args)]
pub struct Args {
    /// One of the node's agents; with --id or --url, any name
    name: String,

    /// Gets the data on standard input; what it prints is the response. It is split into words as a shell would
    #[arg(long, value_name = "COMMAND", value_parser = crate::cli::values::paths::command_line)]
    exec: String,

    /// Something that it can do, beside what its card says; repeat it for more
    #[arg(long, visible_alias = "cap", value_name = "NAME", value_delimiter = ',')]
    capability: Vec<String>,

    /// Register as an outside agent, with this id [default with --url: a random one]
    #[arg(long, value_name = "UUID")]
    id: Option<Uuid>,

    /// Take requests only from this node's user, and from the users of the nodes that host its contacts
    #[arg(long, conflicts_with = "url")]
    contacts_only: bool,

    /// Commands that may run at one time; more callers are told BUSY
    #[arg(long, value_name = "N", default_value = "64", value_parser = values::number(1..=1024))]
    max_jobs: u64,

    #[command(flatten)]
    via: Via,
}

pub async fn run(args: Args, context: &Context) -> Result {
    let program = Arc::new(Program::new(&args.exec).or_else(|why| wrong_call!("--exec: {why}"))?);
    let mut registration = match (args.id, &args.via.url) {
        (None, None) => {
            let agent = Roster::open(Some(&context.dir()))?.get(&args.name)?;
            Registration::new(agent.card().mxp_id(), agent.card().name(), agent.card().capabilities())
        }
        (id, _) => Registration::new(id.unwrap_or_else(animesh_mxp::random_id), &args.name, &args.capability),
    };
    registration.capabilities.extend(args.capability);
    registration.capabilities.sort();
    registration.capabilities.dedup();
    if args.contacts_only {
        registration = registration.for_contacts();
    }

    let (stop, client) = (process::stop_requested()?, args.via.connect(context).await?);
    client.register(registration.clone()).await?;
    let Registration { id, name, capabilities, .. } = registration;
    let serving = json!({"id": id, "name": name, "capabilities": capabilities});
    context.out.result(&serving, format_args!("Serving {} as {id}.", printable(&name)))?;

    let mut jobs = JoinSet::new();
    let serve = async {
        loop {
            let incoming = client.next().await?;
            while jobs.try_join_next().is_some() {}
            if jobs.len() < args.max_jobs as usize {
                jobs.spawn(handle(program.clone(), incoming));
            } else {
                refuse(incoming, Fault::new(Code::BUSY, "the agent is running as many commands as it may"));
            }
        }
    };
    let outcome = tokio::select! {
        failure = serve => failure,
        () = stop => Result::Ok(()),
    };
    // The link goes first, so that those who wait are told that the agent has gone.
    client.close().await;
    jobs.shutdown().await;
    outcome
}

fn refuse(incoming: Incoming, fault: Fault) {
    match incoming {
        Incoming::Call(call) => call.fail(&fault),
        Incoming::Stream { receiver, .. } => receiver.fail(fault),
        Incoming::Event { message, .. } => {
            tracing::warn!(trace = %message.header.trace, "an event is dropped: {fault}")
        }
    }
}

async fn handle(program: Arc<Program>, incoming: Incoming) {
    let (kind, trace) = match &incoming {
        Incoming::Call(call) => ("call", call.message.header.trace),
        Incoming::Event { message, .. } => ("event", message.header.trace),
        Incoming::Stream { receiver, .. } => ("stream", receiver.trace()),
    };
    output::note(format_args!("{kind} trace={trace}"));
    let run = match program.start(kind, trace) {
        Ok(run) => run,
        Err(fault) => return refuse(incoming, fault),
    };
    let late = |_| Fault::new(Code::TIMEOUT, "the agent's command did not finish in time");
    let outcome = match incoming {
        Incoming::Call(mut call) => {
            let data = std::mem::take(&mut call.message.data);
            match timeout(call.timeout, answer(run, data)).await.map_err(late).flatten() {
                Ok(output) => return call.respond(&output),
                Err(fault) => Err(fault).inspect_err(|fault| call.fail(fault)),
            }
        }
        Incoming::Event { message, .. } => {
            timeout(DEFAULT_TIMEOUT, answer(run, message.data)).await.map_err(late).flatten().map(drop)
        }
        Incoming::Stream { mut receiver, mut sender, .. } => {
            pipe(run, &mut receiver, &mut sender).await.inspect_err(|fault| receiver.fail(fault.clone()))
        }
    };
    outcome.unwrap_or_else(|fault| tracing::warn!(%trace, "the {kind} failed: {fault}"));
}

async fn answer(Run { input, mut output, process }: Run, data: Vec<u8>) -> Result<Vec<u8>, Fault> {
    _ = input.send(data).await;
    drop(input);
    let collect = async {
        let mut all = Vec::new();
        while let Some(Ok(piece)) = output.recv().await {
            all.extend(piece);
            if all.len() > MAX_PAYLOAD {
                return Err(Fault::new(
                    Code::TOO_LARGE,
                    format_args!("the agent's command wrote over {MAX_PAYLOAD} bytes"),
                ));
            }
        }
        Ok(all)
    };
    Ok(tokio::try_join!(collect, process.succeed())?.0)
}

/// The command's input is closed only at the stream's true end. If the stream is cut short, the command is killed.
async fn pipe(run: Run, receiver: &mut StreamReceiver, sender: &mut Option<StreamSender>) -> Result<(), Fault> {
    let (Run { input, mut output, process }, is_one_way) = (run, sender.is_none());
    let (mut input, failed) = (Some(input), receiver.failure());
    let feed = async {
        while let Some(chunk) = receiver.next().await? {
            if let Some(input) = &input {
                _ = input.send(chunk.data).await;
            }
        }
        input = None;
        Ok(())
    };
    let drain = async {
        let pass = async {
            while let Some(Ok(piece)) = output.recv().await {
                match sender {
                    Some(sender) => sender.send(&piece).await?,
                    None => _ = tokio::task::block_in_place(|| output::bytes(&piece)),
                }
            }
            Ok(())
        };
        tokio::try_join!(pass, process.succeed())?;
        match sender.take() {
            Some(sender) => sender.finish().await,
            None => Ok(()),
        }
    };
    tokio::select! {
        biased;
        piped = async { tokio::try_join!(feed, drain) } => piped.map(drop),
        fault = failed, if !is_one_way => Err(fault),
    }
}
