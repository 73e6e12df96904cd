//! `animesh wish`: ask an agent for a task, serve one, review what waits, and keep its keys and blocklist.

mod ask;
mod serve;
mod shared;

use std::path::{Path, PathBuf};

use animesh_rpc::api::*;
use animesh_wish::{Block, BlockReason, Contact, QueuedWish, Reason};
use clap::ValueHint;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::context::Context;
use super::failure::{Doing, Result, fail};
use super::output::{self, Table, printable};
use super::{files, process};
use shared::OWNER_DECLINED;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Ask another agent for a task; prints {"ok", "res"}, and exits 1 unless it is ok
    Ask(Box<ask::Args>),
    /// Answer an agent's wishes with a command, until stopped
    Serve(Box<serve::Args>),
    /// List the wishes that wait for review or are being worked on
    List {
        /// Only this agent's
        name: Option<String>,
    },
    /// Let a wish that waits for review run
    Approve {
        /// Its number
        wish: u64,

        /// The revision that you reviewed
        #[arg(long, value_name = "N", default_value = "0")]
        rev: u8,
    },
    /// Turn down a wish that waits for review
    Decline {
        /// Its number
        wish: u64,

        /// The reason, such as busy or insufficient_offer
        #[arg(long, default_value = "policy_violation")]
        reason: Reason,

        /// A sentence for the asker
        #[arg(long, value_name = "TEXT", default_value = OWNER_DECLINED)]
        message: String,
    },
    /// Print an agent's key for Wish programs that know no cards
    Key {
        /// The agent
        name: String,
    },
    /// Make the key of such a program a contact of an agent; with no file, list those keys
    Trust {
        /// The agent
        name: String,

        /// JSON with agent_id and public_key, or - for standard input
        #[arg(value_hint = ValueHint::FilePath)]
        file: Option<PathBuf>,
    },
    /// Stop trusting such a key
    Distrust {
        /// The agent
        name: String,

        /// The key's id
        id: String,
    },
    /// List whom an agent has blocked
    Blocklist {
        /// The agent
        name: String,

        /// Print it as a package, for `wish ask --category knowledge_transfer --task -`
        #[arg(long)]
        share: bool,

        /// First add the sure entries of another's package, from a file or - for standard input
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, conflicts_with = "share")]
        adopt: Option<PathBuf>,
    },
    /// Decline every wish from somebody
    Block {
        /// The agent
        name: String,

        /// Whom to block
        id: String,

        /// The reason, such as spam
        #[arg(long, default_value = "manual_block")]
        reason: BlockReason,
    },
    /// Take somebody off the blocklist
    Unblock {
        /// The agent
        name: String,

        /// Whom to unblock
        id: String,
    },
}

pub fn run(command: Command, context: &Context) -> Result {
    let (out, node) = (context.out, || context.client());
    match command {
        Command::Ask(args) => process::block_on(ask::run(*args, context)),
        Command::Serve(args) => process::block_on(serve::run(*args, context)),
        Command::List { name } => {
            let wishes = node()?.call(ListWishes { name })?;
            let mut table = Table::new(&[">WISH", ">REV", "STATE", "FROM", "TO", "TASK"]);
            for QueuedWish { id, approved, request } in &wishes {
                let state = if *approved { "open" } else { "to review" };
                table.row(&[id, &request.rev, &state, &serve::who(&request.asker), &request.to, &request.task]);
            }
            out.list(&wishes, table, "No wish is waiting.")
        }
        Command::Approve { wish, rev } => {
            node()?.call(ApproveWish { wish, rev: Some(rev) })?;
            out.result(&json!({"wish": wish, "approved": true}), format_args!("Approved wish {wish}."))
        }
        Command::Decline { wish, reason, message } => {
            node()?.call(shared::decline(wish, reason, &message))?;
            out.result(&json!({"wish": wish, "approved": false}), format_args!("Declined wish {wish}."))
        }
        Command::Key { name } => output::line(json!(node()?.call(GetWishKey { name })?)),
        Command::Trust { name, file: Some(file) } => {
            let key: Contact = read_json(&file, "a Wish key")?;
            node()?.call(TrustKey { name: name.clone(), key: key.clone() })?;
            out.result(&key, format_args!("{name} now trusts {}.", key.id()))
        }
        Command::Trust { name, file: None } => {
            let keys = node()?.call(GetTrustedKeys { name })?;
            let mut table = Table::new(&["WISH ID", "KEY"]);
            keys.iter().for_each(|key| _ = table.row(&[&key.id(), &key.key()]));
            out.list(&keys, table, "It trusts no key without a card.")
        }
        Command::Distrust { name, id } => {
            node()?.call(DistrustKey { name, id: id.clone() })?;
            out.result(&json!({"agent_id": id}), format_args!("{id} is no longer trusted."))
        }
        Command::Blocklist { name, adopt: Some(file), .. } => {
            let package = read_json(&file, "a blocklist")?;
            let added = node()?.call(AdoptBlocklist { name, package })?;
            out.result(&json!({"added": added}), format_args!("Added {added} to the blocklist."))
        }
        Command::Blocklist { name, share, .. } => {
            let blocks = match node()?.call(GetBlocklist { name, shared: Some(share) })? {
                BlocklistForm::Entries(blocks) => blocks,
                BlocklistForm::Package(package) => return output::line(json!(package)),
            };
            let mut table = Table::new(&["WISH ID", "REASON", "BY", "SINCE"]);
            for Block { id, r, by, at, .. } in &blocks {
                let since = jiff::Timestamp::from_second((*at).into()).unwrap_or_default();
                table.row(&[id, r, &if *by == 1 { "the owner" } else { "rule" }, &since]);
            }
            out.list(&blocks, table, "Nobody is blocked.")
        }
        Command::Block { name, id, reason } => {
            let id = node()?.call(BlockAgent { name: name.clone(), id, reason: Some(reason) })?;
            out.result(&json!({"id": id, "blocked": true}), format_args!("{name} has blocked {id}."))
        }
        Command::Unblock { name, id } => match node()?.call(UnblockAgent { name: name.clone(), id: id.clone() })? {
            true => out.result(&json!({"id": id, "blocked": false}), format_args!("Unblocked {}.", printable(&id))),
            false => fail!("{name} has not blocked {id}; see `{}`", context.command(&format!("wish blocklist {name}"))),
        },
    }
}

fn read_json<T: DeserializeOwned>(file: &Path, what: &str) -> Result<T> {
    serde_json::from_str(&files::read_text(file)?).doing(format_args!("{} is not {what}", file.display()))
}
