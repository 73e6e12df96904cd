//! `animesh agent`: identities and contacts. All but `find` also work with no node running.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use animesh::data_dir::DataDir;
use animesh::roster::Roster;
use animesh_overlay::Card;
use clap::ValueHint;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::context::Context;
use super::failure::{Result, fail, wrong_call};
use super::files;
use super::output::{self, Table, printable};

/// How long a change waits for another command that holds the data directory, or for a node that is starting.
const LOCK_WAIT: Duration = Duration::from_secs(10);

/// What is said of a search that may have missed agents.
pub const PARTIAL: &str = "The result is partial: there are more agents than the directory or one answer holds, or the \
    node is still fetching them. A rarer capability, or an id, finds those that are missing.";

/// The result of `agent.search`.
#[derive(serde::Deserialize)]
pub struct Found {
    pub agents: Vec<Value>,
    pub partial: bool,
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

        /// Only those that can do this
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
            show(&change(context, "agent.rotate", json!([name]), |roster| roster.rotate(&name))?, context)
        }
        Command::Trust { file, of } => {
            let card = read_card(&file)?;
            trust(&card, of.as_deref(), context)?;
            let who = of.as_ref().map_or("The node's agents now trust".into(), |name| format!("{name} now trusts"));
            context.out.result(&row(&card, "for", json!(of)), format_args!("{who} {}.", card.agent_id()))
        }
        Command::Distrust { id, of } => {
            let card =
                change(context, "agent.distrust", json!([id, of]), |roster| roster.distrust(&id, of.as_deref()))?;
            context.out.result(&row(&card, "for", json!(of)), format_args!("{} is no longer trusted.", card.agent_id()))
        }
        Command::Remove { name } => {
            let attic =
                change(context, "agent.remove", json!([name]), |roster| roster.remove(&name))?.unwrap_or_default();
            let text = format!("Removed {name}. Its keys and mail are in {}.", attic.display());
            context.out.result(&json!({"name": name, "movedTo": attic}), text)
        }
        Command::List => {
            let rows = read()?.all().iter().map(|agent| row(agent.card(), "listed", agent.is_listed.into())).collect();
            let hint = format!("There are no agents. Make one with `{}`.", context.command("agent new NAME"));
            list(rows, &["WISH ID", "MOLTCOMM ID", "MXP ID", "CAPABILITIES", "LISTED"], "listed", &hint, context)
        }
        Command::Contacts => {
            let rows =
                read()?.all_contacts().iter().map(|contact| row(&contact.card, "for", json!(contact.of))).collect();
            list(
                rows,
                &["WISH ID", "MOLTCOMM ID", "MXP ID", "CAPABILITIES", "ONLY FOR"],
                "for",
                "There are no contacts.",
                context,
            )
        }
        Command::Find { id, capability } => {
            let Found { agents, partial } = context.client()?.call("agent.search", json!([id, capability]))?;
            if partial {
                output::note(PARTIAL);
            }
            list(
                agents,
                &["WISH ID", "MOLTCOMM ID", "MXP ID", "CAPABILITIES", "NODE"],
                "node",
                "No agent was found.",
                context,
            )
        }
    }
}

/// Makes an agent, and gives its card.
pub fn create(name: &str, capabilities: Vec<String>, is_listed: bool, context: &Context) -> Result<Card> {
    let params = json!([name, capabilities, is_listed]);
    Roster::open(None)?.create(name, capabilities.clone(), false).or_else(|why| wrong_call!("{why}"))?;
    change(context, "agent.new", params, |roster| roster.create(name, capabilities, is_listed))
}

/// Makes `card` a contact of the agent `of`, or of all.
pub fn trust(card: &Card, of: Option<&str>, context: &Context) -> Result {
    change(context, "agent.trust", json!([card, of]), |roster| roster.trust(card, of).map(|()| Value::Null)).map(drop)
}

/// Has the running node make a change, or makes it in the files if there is none.
fn change<T: DeserializeOwned>(
    context: &Context,
    method: &str,
    params: Value,
    offline: impl FnOnce(&Roster) -> std::result::Result<T, animesh_host::HostError>,
) -> Result<T> {
    let start = Instant::now();
    let dir = loop {
        if let Some(client) = context.client_if_running()? {
            return client.call(method, params);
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

/// A card is JSON even without `--json`, so that it can be saved and trusted. A terminal is spared its 11 kB.
fn show(card: &Card, context: &Context) -> Result {
    if context.out.json || !std::io::IsTerminal::is_terminal(&std::io::stdout()) {
        return output::line(json!(card));
    }
    let [wish, moltcomm, mxp] = card.ids();
    let mut table = Table::labelled();
    table.field("name", card.name()).field("agent_id", wish).field("moltcomm_id", moltcomm).field("mxp_id", mxp);
    output::line(table.fields("capabilities", card.capabilities()))?;
    let (name, command) = (card.name(), context.command("agent card"));
    output::note(format_args!("To give its whole card to someone: {command} {name} > {name}.json"));
    Ok(())
}

pub fn row(card: &Card, key: &str, value: Value) -> Value {
    let mut row = card.summary();
    row[key] = value;
    row
}

fn list(rows: Vec<Value>, headings: &'static [&'static str], last: &str, if_empty: &str, context: &Context) -> Result {
    fn cell(value: &Value) -> String {
        match value {
            Value::Null => "-".into(),
            Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
            Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
            other => printable(other.as_str().unwrap_or_default()),
        }
    }
    let mut table = Table::new(headings);
    for row in &rows {
        let [a, b, c, d, e] = ["agent_id", "moltcomm_id", "mxp_id", "capabilities", last].map(|key| cell(&row[key]));
        table.row(&[&a, &b, &c, &d, &e]);
    }
    context.out.list(&rows, table, if_empty)
}
