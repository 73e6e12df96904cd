//! `animesh mcp`: the Model Context Protocol on standard I/O, as one agent of the running node.

use animesh::Amount;
use animesh::roster::Roster;
use animesh_host::card::Card;
use animesh_mailbox::MailboxUrl;
use animesh_mcp::{Config, Error, LocalNode, SpendLimit};
use animesh_rpc::Client;
use animesh_wallet::{Account, Payer};

use super::context::Context;
use super::failure::{Failure, Result, fail, wrong_call};
use super::{agent, output, pair, process};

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
    let spend_limit = args.spend.zip(args.spend_cap).map(|(account, cap)| spend_limit(&account, cap, &name, &context));
    let (spend_limit, dir) = (spend_limit.transpose()?, context.dir());
    if std::io::IsTerminal::is_terminal(&std::io::stdin()) {
        output::note(format_args!("Speaking MCP as {name}. An MCP client should start this; Ctrl-D ends it."));
    }
    let node = Box::new(Node { context, mailbox: args.mailbox });
    let config = Config { name, dir, spend_limit, allows_non_contacts: args.allow_strangers, node };
    animesh_mcp::serve(config, process::stop_requested()?).await.map_err(|why| Failure::Failed(why.0))
}

fn spend_limit(account: &Account, cap: Amount, agent: &str, context: &Context) -> Result<SpendLimit> {
    let key = context.passphrase.unattended().unlock(context.keystore()?.find(account)?)?;
    let folder = Roster::open(Some(&context.dir()))?.dir_of(agent).expect("the roster has a directory");
    SpendLimit::open(Payer::new(key, context.network()?.chain_id, 0), cap, &folder)
        .map_err(|why| Failure::Failed(why.0))
}

struct Node {
    context: Context,
    mailbox: Option<MailboxUrl>,
}

impl LocalNode for Node {
    fn client(&self) -> Result<Client, Error> {
        self.context.client().map_err(|why| Error(why.sentence()))
    }

    fn trust(&self, card: &Card, name: &str) -> Result<(), Error> {
        agent::trust(card, Some(name), &self.context).map_err(|why| Error(why.sentence()))
    }

    fn mailbox(&self) -> Result<MailboxUrl, Error> {
        let default =
            || self.context.client().and_then(|_| pair::default_mailbox(self.context.network()?, &self.context));
        self.mailbox.clone().map_or_else(default, Ok).map_err(|why| Error(why.sentence()))
    }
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
