//! `animesh agent`: identities and contacts. All but `find` also work with no node running.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use animesh::data_dir::DataDir;
use animesh::roster::Roster;
use animesh_host::card::Card;
use animesh_rpc::api::*;
use clap::ValueHint;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::context::Context;
use super::failure::{Result, fail, wrong_call};
use super::files;
use super::output::{self, Table, printable};

/// How long a change waits for another command that holds the data directory, or for a node that is starting.
const LOCK_WAIT: Duration = Duration::from_secs(10);

/// What is said of a search that may have missed agents.
pub const PARTIAL: &str = "The result is partial: there are more agents than the directory or one answer holds, or the \
    node is still fetching them. A rarer capability, or an id, finds those that are missing.";

/// A contact, as the commands show one.
#[derive(Serialize)]
pub struct ContactRow<'a> {
    #[serde(flatten)]
    card: CardSummary,
    #[serde(rename = "for")]
    of: Option<&'a str>,
}

impl<'a> ContactRow<'a> {
    pub fn new(card: &Card, of: Option<&'a str>) -> Self {
        Self { card: card.into(), of }
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an agent, and print its card
    New {
        /// Up to 32 letters, digits and hyphens
        name: String,

        /// Something that it can do, by which others find it; repeat it for more
        #[arg(long, visible_alias = "cap", value_name = "NAME", value_delimiter = ',')]
        capability: Vec<String>,

        /// Keep it out of the directory; it can then only call out
        #[arg(long)]
        unlisted: bool,
    },
    /// Print an agent's card, for others to trust
    Card {
        /// The agent
        name: String,
    },
    /// Make a card a contact of the node's agents
    Trust {
        /// What `agent card` printed, or - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,

        /// Make it a contact of this agent alone
        #[arg(long = "for", value_name = "NAME")]
        of: Option<String>,
    },
    /// Stop trusting a contact
    Distrust {
        /// One of its ids, or its name
        id: String,

        /// For this agent alone
        #[arg(long = "for", value_name = "NAME")]
        of: Option<String>,
    },
    /// List the node's agents
    List,
    /// List the cards that they trust
    Contacts,
    /// List the agents in the directory
    Find {
        /// Only the one with this Wish, MoltComm or MXP id
        id: Option<String>,

        /// Only those that can do this, or have a public service with this name, kind, skill or tag
        #[arg(long, visible_alias = "cap", value_name = "NAME")]
        capability: Option<String>,
    },
    /// Give an agent fresh MoltComm and Wish keys; its contacts learn them from the directory
    Rotate {
        /// The agent
        name: String,
    },
    /// Take an agent off the node; its keys and mail are moved aside
    Remove {
        /// The agent
        name: String,
    },
}

pub fn run(command: Command, context: &Context) -> Result {
    let read = || Roster::open(Some(&context.dir()));
    match command {
        Command::New { name, capability, unlisted } => show(&create(&name, capability, !unlisted, context)?, context),
        Command::Card { name } => show(read()?.get(&name)?.card(), context),
        Command::Rotate { name } => {
            show(&change(context, RotateAgent { name: name.clone() }, |roster| roster.rotate(&name))?, context)
        }
        Command::Trust { file, of } => {
            let card = read_card(&file)?;
            trust(&card, of.as_deref(), context)?;
            let who = of.as_ref().map_or("The node's agents now trust".into(), |name| format!("{name} now trusts"));
            context.out.result(&ContactRow::new(&card, of.as_deref()), format_args!("{who} {}.", card.agent_id()))
        }
        Command::Distrust { id, of } => {
            let request = Distrust { id: id.clone(), of: of.clone() };
            let card = change(context, request, |roster| roster.distrust(&id, of.as_deref()))?;
            context.out.result(
                &ContactRow::new(&card, of.as_deref()),
                format_args!("{} is no longer trusted.", card.agent_id()),
            )
        }
        Command::Remove { name } => {
            let moved_to =
                change(context, RemoveAgent { name: name.clone() }, |roster| roster.remove(&name))?.unwrap_or_default();
            let text = format!("Removed {name}. Its keys and mail are in {}.", moved_to.display());
            context.out.result(&json!({"name": name, "movedTo": moved_to}), text)
        }
        Command::List => {
            let agents = LocalAgent::all(&read()?);
            let mut table = Table::new(&["WISH ID", "MOLTCOMM ID", "MXP ID", "CAPABILITIES", "LISTED"]);
            for LocalAgent { card, listed } in &agents {
                add_row(&mut table, card, if *listed { "yes" } else { "no" });
            }
            let hint = format!("There are no agents. Make one with `{}`.", context.command("agent new NAME"));
            context.out.list(&agents, table, hint)
        }
        Command::Contacts => {
            let contacts = read()?.all_contacts();
            let rows = Vec::from_iter(contacts.iter().map(|it| ContactRow::new(&it.card, it.of.as_deref())));
            let mut table = Table::new(&["WISH ID", "MOLTCOMM ID", "MXP ID", "CAPABILITIES", "ONLY FOR"]);
            for ContactRow { card, of } in &rows {
                add_row(&mut table, card, of.unwrap_or("-"));
            }
            context.out.list(&rows, table, "There are no contacts.")
        }
        Command::Find { id, capability } => {
            let FoundAgents { agents, partial } = context.client()?.search_agents(SearchAgents { id, capability })?;
            if partial {
                output::note(PARTIAL);
            }
            let mut table = Table::new(&["WISH ID", "MOLTCOMM ID", "MXP ID", "CAPABILITIES", "SERVICES", "NODE"]);
            for FoundAgent { agent_id, moltcomm_id, mxp_id, capabilities, services, node, .. } in &agents {
                let [wish, moltcomm, mxp] = [agent_id, moltcomm_id, mxp_id].map(|id| id.as_deref().unwrap_or("-"));
                let services = Vec::from_iter(services.iter().map(|it| {
                    let skills = String::from_iter(it.skills.iter().map(|skill| format!(" {}", skill.id)));
                    format!("{} ({}{}{skills})", it.name, it.kind, if skills.is_empty() { "" } else { ":" })
                }));
                table.row(&[&wish, &moltcomm, &mxp, &capabilities.join(", "), &services.join(", "), node]);
            }
            context.out.list(&agents, table, "No agent was found.")
        }
    }
}

fn add_row(table: &mut Table, card: &CardSummary, last: &str) {
    table.row(&[&card.agent_id, &card.moltcomm_id, &card.mxp_id, &card.capabilities.join(", "), &last]);
}

/// Makes an agent, and gives its card.
pub fn create(name: &str, capabilities: Vec<String>, is_listed: bool, context: &Context) -> Result<Card> {
    let request = NewAgent { name: name.into(), capabilities: Some(capabilities.clone()), listed: Some(is_listed) };
    Roster::open(None)?.create(name, capabilities.clone(), false).or_else(|why| wrong_call!("{why}"))?;
    change(context, request, |roster| roster.create(name, capabilities, is_listed))
}

/// Makes `card` a contact of the agent `of`, or of all.
pub fn trust(card: &Card, of: Option<&str>, context: &Context) -> Result {
    let request = Trust { card: card.clone(), of: of.map(Into::into) };
    change(context, request, |roster| roster.trust(card, of).map(|()| card.into())).map(drop)
}

/// Has the running node make a change, or makes it in the files if there is none.
fn change<M: Method<Response: DeserializeOwned>>(
    context: &Context,
    request: M,
    offline: impl FnOnce(&Roster) -> Result<M::Response, animesh_host::HostError>,
) -> Result<M::Response> {
    let start = Instant::now();
    let dir = loop {
        if let Some(client) = context.client_if_running()? {
            return Ok(client.call(request)?);
        }
        // Each try waits a little.
        match DataDir::claim(&context.dir()) {
            Err(animesh::Error::Locked(_)) if start.elapsed() < LOCK_WAIT => {}
            claimed => break claimed?,
        }
    };
    Ok(offline(&Roster::open(Some(dir.path()))?)?)
}

fn read_card(path: &Path) -> Result<Card> {
    let text = files::read_text(path)?;
    if text.trim().is_empty() {
        fail!("{} is empty; expected what `agent card` prints", path.display());
    }
    // Mail and terminals break a card's one long line. Its signatures show whether joining it again went right.
    let joined = |why| serde_json::from_str(&text.lines().map(str::trim).collect::<String>()).map_err(|_| why);
    match serde_json::from_str(&text).or_else(joined) {
        Ok(card) => Ok(card),
        Err(why) => {
            fail!("{} is not a card as `agent card` prints it: {}", path.display(), printable(&why.to_string()))
        }
    }
}

/// A card is JSON even without `--json`, so that it can be saved and trusted. A terminal is spared its 20 kB.
fn show(card: &Card, context: &Context) -> Result {
    if context.out.json || !std::io::IsTerminal::is_terminal(&std::io::stdout()) {
        return output::line(json!(card));
    }
    let [wish, moltcomm, mxp] = card.ids();
    let mut table = Table::labelled();
    table.field("name", card.name()).field("agent_id", wish).field("moltcomm_id", moltcomm).field("mxp_id", mxp);
    table.field("key", card.identity());
    output::line(table.fields("capabilities", card.capabilities()))?;
    let (name, command) = (card.name(), context.command("agent card"));
    output::note(format_args!("To give its whole card to someone: {command} {name} > {name}.json"));
    Ok(())
}
