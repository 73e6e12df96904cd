//! `animesh mcp`: the Model Context Protocol on standard I/O, as one agent of the running node.
//!
//! The model never holds the node's token and no tool takes an agent's name to act as, so it can neither read nor act
//! for another agent. The node is looked for at each call, so it may start later, or start again.

mod agents;
mod calls;
mod chain;
mod limits;
mod mail;
mod pairing;
mod purse;
mod reply;
mod schema;
mod server;
mod session;
mod stdio;
mod tool;
mod wishes;

use std::sync::Arc;

use animesh::Amount;
use animesh::roster::Roster;
use animesh_mailbox::MailboxUrl;
use animesh_wallet::Account;
use rmcp::ServiceExt;
use rmcp::service::ServerInitializeError;

use super::context::Context;
use super::failure::{Doing, Result, fail, wrong_call};
use super::{agent, output, process};
use purse::Purse;
use server::Server;
use session::Session;
use stdio::Stdio;

#[derive(clap::Args)]
pub struct Args {
    /// The agent to act as [default: the node's only one]
    #[arg(group = "who")]
    name: Option<String>,

    /// The same as NAME
    #[arg(long, value_name = "NAME", group = "who")]
    agent: Option<String>,

    /// Make the agent if there is none of that name
    #[arg(long, requires = "who")]
    create: bool,

    /// Let the model pay from this account of the wallet [default: it cannot spend]
    #[arg(long, value_name = "ACCOUNT", requires = "spend_cap")]
    spend: Option<Account>,

    /// The most that this agent may ever pay, fees included, in this run and all others together
    #[arg(long, value_name = "ANM", requires = "spend", allow_negative_numbers = true)]
    spend_cap: Option<Amount>,

    /// Take wishes from agents that are not contacts
    #[arg(long)]
    allow_strangers: bool,

    /// The mailbox server for pairing [default: the network file's, or the running node's own]
    #[arg(long, value_name = "URL")]
    mailbox: Option<MailboxUrl>,
}

pub async fn run(args: Args, context: Context) -> Result {
    let name = choose_agent(args.name.or(args.agent), args.create, &context)?;
    let purse = args.spend.zip(args.spend_cap).map(|(account, cap)| Purse::open(&account, cap, &name, &context));
    let session = Arc::new(Session::new(context, name, purse.transpose()?, args.mailbox, args.allow_strangers));
    if std::io::IsTerminal::is_terminal(&std::io::stdin()) {
        output::note(format_args!(
            "Speaking MCP as {}. An MCP client should start this; Ctrl-D ends it.",
            session.name
        ));
    }
    let serve = async {
        match Server::new(session.clone()).serve(Stdio::open()?).await {
            Ok(running) => running.waiting().await.map(drop).doing("the MCP server failed"),
            Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
            Err(why) => fail!("the client did not open an MCP session: {why}"),
        }
    };
    let outcome = tokio::select! {
        outcome = serve => outcome,
        () = process::stop_requested()? => Ok(()),
    };
    _ = tokio::time::timeout(limits::TIME_TO_LEAVE, wishes::leave(&session)).await;
    outcome
}

/// The agent's name, as its card spells it.
fn choose_agent(named: Option<String>, create: bool, context: &Context) -> Result<String> {
    let roster = Roster::open(Some(&context.dir()))?;
    let names = Vec::from_iter(roster.all().iter().map(|agent| agent.card().name().to_owned()));
    match (named, &names[..]) {
        (Some(name), _) => match roster.get(&name) {
            Ok(agent) => Ok(agent.card().name().into()),
            // Some clients start a server twice at once, and then only one of the two makes the agent.
            Err(_) if create => match agent::create(&name, Vec::new(), true, context) {
                Ok(card) => Ok(card.name().into()),
                Err(failure) => choose_agent(Some(name), false, context).or(Err(failure)),
            },
            Err(_) => fail!("there is no agent named {name:?} in {}; add --create to make it", context.dir().display()),
        },
        (None, [only]) => Ok(only.clone()),
        (None, []) => fail!("there is no agent in {}; run `animesh mcp NAME --create`", context.dir().display()),
        (None, _) => wrong_call!("name the agent to act as: {}", names.join(", ")),
    }
}
