//! `animesh pair`: two agents swap cards by a short spoken code.

use std::time::Duration;

use animesh::roster::Roster;
use animesh::{AgentPort, Network};
use animesh_host::pairing::{TIME_TO_JOIN, TIME_TO_READ_OUT, swap_cards};
use animesh_mailbox::{Code, MailboxUrl, Pairing};
use animesh_rpc::api::GetStatus;
use serde_json::json;

use super::context::{Context, client_in};
use super::failure::{Doing, Result, fail, wrong_call};
use super::flags::NetworkFlag;
use super::{agent, output, process, values};

#[derive(clap::Args)]
pub struct Args {
    /// The agent that is to have a new contact
    name: String,

    /// The code that the other side read out, such as 7-purple-sausages; without it, one is made and printed
    code: Vec<String>,

    /// The mailbox server, such as ws://127.0.0.1:4000/v1 [default: the network file's, or the running node's own]
    #[arg(long, value_name = "URL")]
    mailbox: Option<MailboxUrl>,

    /// How long to wait for the other side [default: 10m, or 20s with a code]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,

    #[command(flatten)]
    network: NetworkFlag,
}

pub async fn run(args: Args, context: &Context) -> Result {
    let typed = (!args.code.is_empty()).then(|| args.code.join(" ").parse::<Code>());
    let typed = typed.transpose().or_else(|why| wrong_call!("{why}"))?;
    let ours = Roster::open(Some(&context.dir()))?.get(&args.name)?.card().clone();
    let url = args.mailbox.map_or_else(|| default_mailbox(args.network.or_remembered(context)?, context), Ok)?;
    let is_joining = typed.is_some();
    let timeout = args.timeout.unwrap_or(if is_joining { TIME_TO_JOIN } else { TIME_TO_READ_OUT });

    let mut pairing = Pairing::start(&url, typed).await?;
    let stop = process::stop_requested()?;
    if let Some(motd) = pairing.motd() {
        output::note(format_args!("The mailbox server says: {motd}"));
    }
    if !is_joining {
        let code = pairing.code().to_string();
        context.out.result(&json!({"code": code, "mailbox": url.to_string()}), &code)?;
        if !context.out.json {
            output::note(format_args!("Read it out. The other side runs: animesh pair NAME {code} --mailbox {url}"));
        }
    }
    let card = tokio::select! {
        card = swap_cards(&mut pairing, &ours, timeout) => card?,
        () = stop => {
            pairing.cancel().await;
            fail!("the pairing was stopped; nothing was stored")
        }
    };
    agent::trust(&card, Some(ours.name()), context)?;
    let text = format!("{} now trusts {}.", ours.name(), card.agent_id());
    context.out.result(&agent::ContactRow::new(&card, Some(ours.name())), text)
}

/// The network's mailbox server, or else one that the node runs, or the first node of its devnet.
pub fn default_mailbox(network: Network, context: &Context) -> Result<MailboxUrl> {
    if let Some(url) = network.mailbox {
        return url.parse().doing("cannot use the network file's `mailbox`");
    }
    for dir in [context.dir(), context.root.clone()] {
        let Some(node) = client_in(&dir)? else { continue };
        if let Some(address) = node.call(GetStatus {})?.services.get(&AgentPort::Mailbox).copied() {
            return Ok(animesh_guard::local_address(address).to_string().parse()?);
        }
    }
    fail!(
        "no mailbox server is known; give --mailbox URL, or set `mailbox` in the network file (`animesh mailbox` runs one)"
    )
}
