//! `animesh expose`.

use std::sync::Arc;
use std::time::Duration;

use animesh_host::services::{ServiceStatus, check_name};
use animesh_rpc::api::{ExposeService, ListServices, RemoveService};
use animesh_tunnel::target::{Address, HttpUrl};
use clap::ArgGroup;
use serde_json::json;

use super::callers;
use super::exec::Exec;
use crate::cli::command_line::CommandLine;
use crate::cli::context::Context;
use crate::cli::failure::{Result, wrong_call};
use crate::cli::{attach, output, values};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("server").required(true).args(["http", "tcp", "exec", "remove"]))]
pub struct Args {
    /// The name by which it is called: letters, digits, hyphens, underscores and dots
    #[arg(value_parser = check_name)]
    service: String,

    /// The agent of this node that offers it
    #[arg(long = "as", value_name = "AGENT")]
    actor: String,

    /// An HTTP server, such as an A2A agent; callers reach only what is under this URL
    #[arg(long, value_name = "URL", value_parser = HttpUrl::parse)]
    http: Option<HttpUrl>,

    /// A TCP server
    #[arg(long, value_name = "HOST:PORT", value_parser = Address::parse)]
    tcp: Option<Address>,

    /// A command to run for each connection, on its standard input and output, with no shell
    #[arg(long, value_name = "COMMAND")]
    exec: Option<String>,

    /// Let only this contact call, by its name or id; repeat it for more [default: all of the agent's contacts]
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    allow: Vec<String>,

    /// Let any agent call, and list the service in the directory
    #[arg(long, conflicts_with = "allow")]
    public: bool,

    /// Have the node keep an --http or --tcp service, across restarts, and return at once
    #[arg(long)]
    keep: bool,

    /// How long an HTTP server has to begin a response, after which the caller gets 504 [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = values::duration, conflicts_with_all = ["tcp", "exec"])]
    timeout: Option<Duration>,

    /// Withdraw the service, and end its connections
    #[arg(long, conflicts_with_all = ["allow", "public", "keep", "timeout"])]
    remove: bool,
}

pub async fn run(args: Args, context: &Context) -> Result {
    let Args { service: name, actor, http, tcp, exec, allow, public, keep, timeout, remove } = args;
    if remove {
        context.client()?.call(RemoveService { actor: actor.clone(), name: name.clone() })?;
        let result = json!({"agent": actor, "name": name, "removed": true});
        return context.out.result(&result, format_args!("{actor}/{name} is no longer exposed."));
    }
    if keep && exec.is_some() {
        wrong_call!("--keep is for --http and --tcp: the node never runs a command");
    }
    let command = exec.map(|line| CommandLine::new(&line)).transpose().or_else(|why| wrong_call!("--exec: {why}"))?;
    let exec = command.map(|command| Arc::new(Exec::new(command)));
    let request = ExposeService {
        actor,
        name,
        http: http.map(|url| url.to_string()),
        tcp: tcp.map(|address| address.to_string()),
        allow: Some(allow).filter(|allow| !allow.is_empty()),
        public: Some(public),
        keep: Some(keep),
        timeout: timeout.map(|time| time.as_millis().max(1) as u64),
        attach: Some(!keep),
    };
    if keep {
        let node = context.client()?;
        let (before, status) = (node.call(ListServices {})?.exposed, node.call(request)?.status);
        let old = before.iter().find(|old| (&old.agent, &old.info.name) == (&status.agent, &status.info.name));
        if let Some(old) = old.filter(|old| (old.public, &old.allow) != (status.public, &status.allow)) {
            output::warn(format_args!("this changes who may call it: it was for {}", callers(old)));
        }
        return announce(&status, context);
    }
    let began = |status: ServiceStatus, request: &mut ExposeService| {
        request.allow = status.allow.as_ref().map(|keys| keys.iter().map(ToString::to_string).collect());
        announce(&status, context)
    };
    let accept = |caller, substream| _ = exec.clone().map(|exec| tokio::spawn(exec.serve(caller, substream)));
    attach::until_stopped(attach::hold(context, request, began, accept)).await
}

fn announce(status: &ServiceStatus, context: &Context) -> Result {
    let ServiceStatus { agent, mxp_id, info, target, .. } = status;
    let (name, server) = (&info.name, target.as_deref().unwrap_or("the command"));
    let until = match status.kept {
        true => {
            format!("The node keeps it until `{}`", context.command(&format!("expose {name} --as {agent} --remove")))
        }
        false => "Ctrl-C ends it".into(),
    };
    context.out.result(status, format_args!("{agent}/{name} leads to {server}, for {}. {until}.", callers(status)))?;
    if !context.out.json {
        let to = if status.public { mxp_id } else { agent };
        let how = if target.is_some() { "--listen PORT" } else { "--stdio" };
        output::note(format_args!("At the other end: animesh forward {to}/{name} --as AGENT {how}"));
    }
    Ok(())
}
