//! `animesh room`: private groups of agents.

use std::io::IsTerminal;
use std::path::Path;
use std::time::Duration;

use animesh::agents::{HostError, Membership, RoomMessage, RoomStatus};
use animesh::roster::Roster;
use animesh_host::limits::MAX_ROOM_TEXT;
use animesh_rpc::api::*;
use serde_json::json;

use super::context::Context;
use super::failure::{Doing, Result, fail, wrong_call};
use super::output::{self, Table, printable};
use super::{files, values};

/// How long one call waits at the node, which is within the client's timeout.
const LONG_POLL: Duration = Duration::from_secs(30);
/// The pause between two looks for a node that has gone.
const RETRY: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,

    /// The agent that acts; it may be left out if the node has only one
    #[arg(long = "as", value_name = "AGENT", global = true)]
    actor: Option<String>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a room, which the agent owns
    New {
        /// Up to 128 bytes, without control characters
        name: String,
    },
    /// Add an agent, which reads what is written from now on
    Add {
        /// The room
        name: String,

        /// Its agent_id or another of its ids, or the name of a contact or of an agent of this node
        agent: String,
    },
    /// Remove a member, which reads and writes nothing further
    Remove {
        /// The room
        name: String,

        /// Its agent_id or its name
        agent: String,
    },
    /// List the agent's rooms and invitations
    List,
    /// Join a room to which a non-contact has invited the agent
    Accept {
        /// The room, as `room list` shows it, or its id
        name: String,
    },
    /// Refuse such an invitation
    Decline {
        /// The room, as `room list` shows it, or its id
        name: String,
    },
    /// Leave a room, and delete its messages here
    Leave {
        /// The room, as `room list` shows it, or its id
        name: String,
    },
    /// Write to a room; members that are away get it later
    Send {
        /// The room
        name: String,

        /// The message, or - for standard input
        text: String,
    },
    /// Print a room's messages, oldest first
    Read {
        /// The room
        name: String,

        /// Only those whose seq is above this
        #[arg(long, value_name = "SEQ", default_value = "0", value_parser = values::number(0..=u64::MAX))]
        after: u64,

        /// Go on printing them as they come, also after a restart of the node
        #[arg(long, short)]
        follow: bool,
    },
}

pub fn run(Args { command, actor }: Args, context: &Context) -> Result {
    let (client, out) = (context.client()?, context.out);
    let actor = actor.map_or_else(|| only_agent(context), Ok)?;
    let show = |room: RoomStatus, verb: &str| {
        let (label, members) = (printable(&room.label), output::count(room.members.len(), "member"));
        out.result(&room, format_args!("{verb} the room {label}, which has {members}."))
    };
    match command {
        Command::New { name } => show(client.call(NewRoom { actor, name })?, "Made"),
        Command::Add { name, agent } => {
            let verb = format!("Added {} to", printable(&agent));
            show(client.call(AddToRoom { actor, name, agent })?, &verb)
        }
        Command::Remove { name, agent } => {
            let verb = format!("Removed {} from", printable(&agent));
            show(client.call(RemoveFromRoom { actor, name, agent })?, &verb)
        }
        Command::Accept { name } => show(client.call(AcceptRoom { actor, name })?, "Joined"),
        Command::Decline { name } => {
            let mut rooms = client.call(ListRooms { actor: actor.clone() })?;
            rooms.retain(|it| {
                it.state == Membership::Invited && [&it.name, &it.label, &it.id.to_string()].contains(&&name)
            });
            let [room] = &rooms[..] else {
                fail!(
                    "the agent has {} to {name:?}; see `{}`",
                    output::count(rooms.len(), "invitation"),
                    context.command("room list")
                )
            };
            let id = client.call(LeaveRoom { actor, name: room.id.to_string() })?;
            out.result(&json!({"id": id}), format_args!("Declined the room {}.", printable(&room.label)))
        }
        Command::Leave { name } => {
            let text = format!("Left the room {}.", printable(&name));
            out.result(&json!({"id": client.call(LeaveRoom { actor, name })?}), text)
        }
        Command::List => {
            let hint = format!("There are no rooms. Make one with `{}`.", context.command("room new NAME"));
            let rooms = client.call(ListRooms { actor })?;
            let mut table = Table::new(&["ROOM", "STATE", "OWNER", "LAST SEQ", "MEMBERS"]);
            for RoomStatus { label, state, owner, last_seq, members, .. } in &rooms {
                table.row(&[label, &format!("{state:?}").to_lowercase(), owner, last_seq, &members.join(", ")]);
            }
            out.list(&rooms, table, hint)
        }
        Command::Send { name, mut text } => {
            if text == "-" {
                let bytes = files::read(Path::new("-"), MAX_ROOM_TEXT)?.to_vec();
                text = String::from_utf8(bytes).doing("a message must be text")?;
            }
            let RoomMessage { seq, from, .. } = client.call(SendToRoom { actor, name, text })?;
            out.result(&json!({"seq": seq, "from": from}), format_args!("Sent, as message {seq}."))
        }
        Command::Read { name, after, follow } => {
            let wait = follow.then_some(LONG_POLL.as_millis() as u64);
            read(ReadRoom { actor, name, after: Some(after), limit: None, wait }, client, context)
        }
    }
}

fn only_agent(context: &Context) -> Result<String> {
    let agents = Roster::open(Some(&context.dir()))?.all();
    match &agents[..] {
        [] => fail!("there is no agent; make one with `{}`", context.command("agent new NAME")),
        [only] => Ok(only.card().name().into()),
        _ => wrong_call!("the node has {} agents; name one with --as AGENT", agents.len()),
    }
}

/// A message is a line of JSON even without `--json`, unless a person is reading.
fn read(mut request: ReadRoom, mut client: animesh_rpc::Client, context: &Context) -> Result {
    let is_for_person = !context.out.json && std::io::stdout().is_terminal();
    let (start, follow) = (request.after, request.wait.is_some());
    loop {
        let messages = match client.try_call(request.clone()) {
            Ok(Err(refusal)) if refusal.message != HostError::Stopped.to_string() => fail!("{refusal}"),
            Ok(Ok(messages)) => messages,
            _ if follow => {
                client = next_client(context)?;
                continue;
            }
            Ok(Err(stopped)) => fail!("{stopped}"),
            Err(error) => return Err(error.into()),
        };
        if messages.is_empty() && !follow {
            return if is_for_person && request.after == start {
                output::line("There are no messages.")
            } else {
                Ok(())
            };
        }
        for message in messages {
            let RoomMessage { seq, from, text, missed, .. } = &message;
            if *missed > 0 {
                let missed = output::count(*missed, "message");
                output::warn(format_args!("a gap: missed {missed} before {seq}, which the room no longer keeps"));
            }
            match is_for_person {
                true => output::line(format_args!("{seq:>4}  {from}  {}", printable(text)))?,
                false => output::line(serde_json::to_string(&message)?)?,
            }
            if output::is_closed() {
                return Ok(());
            }
            request.after = Some(*seq);
        }
    }
}

/// Waits until a node runs on the data directory again.
fn next_client(context: &Context) -> Result<animesh_rpc::Client> {
    output::note("The node does not answer; waiting for it.");
    loop {
        std::thread::sleep(RETRY);
        if let Some(client) = context.client_if_running()?.filter(|client| client.try_call(ListAgents {}).is_ok()) {
            return Ok(client);
        }
    }
}
