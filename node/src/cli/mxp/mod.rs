//! `animesh mxp`. Each command is an MXP client: of the running node, or over QUIC of any port that a URL names.

mod program;
mod serve;
mod via;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Duration;

use animesh::roster::Roster;
use animesh_mxp::limits::{MAX_CALL_DATA, MAX_TIMEOUT};
use animesh_mxp::{Client, Direction, Discovered, Flags, Kind, Options, Search, TraceId, Url, Uuid};
use animesh_rpc::api::MxpResponse;
use clap::ValueHint;
use serde_json::json;

use super::context::Context;
use super::failure::{Doing, Result, fail, wrong_call};
use super::output::{self, Table};
use super::{agent, files, values};
use via::Via;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Answer an agent's calls, events and streams with a command
    Serve(serve::Args),
    /// List the agents that have a capability, anywhere on the mesh
    Discover {
        /// The capability [default: any]
        capability: Option<String>,

        #[command(flatten)]
        via: Via,
    },
    /// Call an agent, and print its response
    Call {
        #[command(flatten)]
        to: Target,

        /// What to send [default: standard input]
        data: Option<String>,

        /// Send this file instead
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, conflicts_with = "data")]
        input: Option<PathBuf>,

        /// How long to wait
        #[arg(long, value_name = "TIME", default_value = "30s", value_parser = values::duration)]
        timeout: Duration,

        /// Send an event, which has no response
        #[arg(long)]
        event: bool,
    },
    /// Stream standard input to an agent, and what it sends back to standard output
    Stream {
        #[command(flatten)]
        to: Target,

        /// Send this file instead
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        input: Option<PathBuf>,

        /// Take nothing back
        #[arg(long)]
        one_way: bool,
    },
}

#[derive(clap::Args)]
pub struct Target {
    /// An MXP id, the name of an agent or contact of the node, or mxp://HOST:PORT/ID
    #[arg(value_name = "AGENT")]
    target: String,

    /// Compress what is sent with zstd
    #[arg(long)]
    compress: bool,

    /// The trace id that each hop logs [default: a random one]
    #[arg(long, value_name = "HEX", value_parser = trace_id)]
    trace: Option<TraceId>,

    #[command(flatten)]
    via: Via,
}

fn trace_id(text: &str) -> Result<TraceId, &'static str> {
    u64::from_str_radix(text.trim().trim_start_matches("0x"), 16)
        .map(TraceId)
        .or(Err("a trace id is up to 16 hex digits"))
}

impl Target {
    async fn reach(mut self, context: &Context) -> Result<(Client, Uuid, Options)> {
        let mut name = self.target.trim().to_owned();
        if name.contains("://") {
            let url: Url = name.parse().or_else(|why| wrong_call!("{why}"))?;
            let Some(agent) = url.agent.clone() else { wrong_call!("{url} names no agent; add /ID to it") };
            (name, self.via.url) = (agent, Some(url));
        }
        let client = self.via.connect(context).await?;
        let id = match (name.parse(), &self.via.url) {
            (Ok(id), _) => id,
            (Err(_), None) => match Roster::open(Some(&context.dir()))?.resolve("", &name)? {
                Some(card) => card.mxp_id(),
                None => fail!("{name:?} is no agent or contact of this node; give an id, which `mxp discover` shows"),
            },
            (Err(_), Some(_)) => {
                let Search { found: Discovered { mut agents, .. }, partial, .. } = client.search("").await?;
                agents.retain(|agent| agent.name == name);
                match &agents[..] {
                    [only] => only.id,
                    [] if partial => fail!("there are too many agents there to find {name:?} by name; give an id"),
                    _ => fail!("{} go by {name:?} there; give an id", output::count(agents.len(), "agent")),
                }
            }
        };
        let (flags, fresh) = (if self.compress { Flags::COMPRESSED } else { Flags::NONE }, Options::default());
        Ok((client, id, Options { flags, trace: self.trace.unwrap_or(fresh.trace), ..fresh }))
    }
}

pub async fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Serve(args) => serve::run(args, context).await,
        Command::Discover { capability, via } => discover(capability.unwrap_or_default().trim(), &via, context).await,
        Command::Call { to, data, input, timeout, event } => {
            if timeout > MAX_TIMEOUT {
                wrong_call!("--timeout: a call waits for at most {}", output::span(MAX_TIMEOUT));
            }
            let data = match (data, input) {
                (Some(text), _) => text.into_bytes(),
                (None, None) if io::stdin().is_terminal() => Vec::new(),
                (None, path) => files::read(&path.unwrap_or_else(|| "-".into()), MAX_CALL_DATA)?.to_vec(),
            };
            let (client, id, options) = to.reach(context).await?;
            let outcome = match event {
                true => notify(&client, id, &data, Options { timeout, ..options }, context).await,
                false => call(&client, id, &data, Options { timeout, ..options }, context).await,
            };
            client.close().await;
            outcome
        }
        Command::Stream { to, input, one_way } => {
            let source: Box<dyn io::Read + Send> = match input.filter(|path| path != "-") {
                Some(path) => {
                    Box::new(std::fs::File::open(&path).doing(format_args!("cannot read {}", path.display()))?)
                }
                None => Box::new(io::stdin()),
            };
            let (client, id, options) = to.reach(context).await?;
            let direction = if one_way { Direction::OneWay } else { Direction::BothWays };
            let outcome = stream(&client, id, source, direction, options, context).await;
            client.close().await;
            outcome
        }
    }
}

async fn discover(capability: &str, via: &Via, context: &Context) -> Result {
    let client = via.connect(context).await?;
    let Search { found: Discovered { agents, .. }, partial, .. } = client.search(capability).await?;
    client.close().await;
    let mut rows = Vec::from_iter(agents.iter().map(|agent| json!(agent)));
    if partial {
        output::note(agent::PARTIAL);
        rows.iter_mut().for_each(|row| row["partial"] = true.into());
    }
    let mut table = Table::new(&["ID", "NAME", "STATUS", "CAPABILITIES", "NODE"]);
    for agent in &agents {
        let status = if agent.ambiguous { "Ambiguous".into() } else { format!("{:?}", agent.status) };
        let node = format!("{:.10}", agent.node.as_deref().unwrap_or_default());
        table.row(&[&agent.id, &agent.name, &status, &agent.capabilities.join(", "), &node]);
    }
    context.out.list(&rows, table, if capability.is_empty() { "No agent is listed." } else { "No agent can do that." })
}

async fn call(client: &Client, id: Uuid, data: &[u8], options: Options, context: &Context) -> Result {
    let response = client.call_with(id, data, options).await?.data;
    show(&response, options.trace, context)?;
    let ends_mid_line = !context.out.json && io::stdout().is_terminal() && !response.ends_with(b"\n");
    if ends_mid_line { output::line("") } else { Ok(()) }
}

async fn notify(client: &Client, id: Uuid, data: &[u8], options: Options, context: &Context) -> Result {
    client.send(Kind::EVENT, id, data, Options { flags: options.flags | Flags::REQUIRES_ACK, ..options }).await?;
    context.out.result(&json!({"trace": options.trace.to_string()}), "Delivered.")
}

async fn stream(
    client: &Client,
    id: Uuid,
    source: impl io::Read + Send + 'static,
    direction: Direction,
    options: Options,
    context: &Context,
) -> Result {
    let ((mut sender, receiver), mut pieces) =
        (client.open_stream(id, direction, options).await?, program::read(source));
    let send = async {
        while let Some(piece) = pieces.recv().await {
            sender.send(&piece.doing("cannot read the input")?).await?;
        }
        Result::Ok(sender.finish().await?)
    };
    let Some(mut receiver) = receiver else { return send.await };
    // As an error, it ends the sending too.
    let nobody_reads = || Err(None);
    let receive = async {
        while let Some(chunk) = receiver.next().await.map_err(|fault| Some(fault.into()))? {
            tokio::task::block_in_place(|| show(&chunk.data, options.trace, context)).map_err(Some)?;
            if output::is_closed() {
                return nobody_reads();
            }
        }
        Ok(())
    };
    match tokio::try_join!(receive, async { send.await.map_err(Some) }) {
        Err(Some(failure)) => Err(failure),
        Ok(_) | Err(None) => Ok(()),
    }
}

/// Prints an agent's data: as it is to a file or a pipe, and harmless to a terminal.
fn show(data: &[u8], trace: TraceId, context: &Context) -> Result {
    if context.out.json {
        return output::line(json!(MxpResponse::new(data, trace)));
    }
    if !io::stdout().is_terminal() {
        return output::bytes(data);
    }
    output::bytes(
        Vec::from_iter(String::from_utf8_lossy(data).split('\n').map(output::printable)).join("\n").as_bytes(),
    )
}
