//! `animesh topic`: publish and subscribe, on topics of any name.

mod lines;
mod name;
mod publish;
mod subscribe;

use animesh_rpc::api::ListTopics;

use super::context::Context;
use super::failure::Result;
use super::output::Table;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Publish a text, a file, or each line of standard input
    Pub(publish::Args),
    /// Print a topic's messages as they come, also across restarts of the node
    Sub(subscribe::Args),
    /// List the topics that the node subscribes to, or has lately published on
    List,
}

pub fn run(command: Command, context: &Context) -> Result {
    match command {
        Command::Pub(args) => publish::run(args, context),
        Command::Sub(args) => subscribe::run(args, context),
        Command::List => list(context),
    }
}

fn list(context: &Context) -> Result {
    let topics = context.client()?.call(ListTopics {})?;
    let mut table = Table::new(&[
        "NAME",
        "SIGNED",
        ">SUBSCRIPTIONS",
        ">PEERS",
        ">LISTENERS",
        ">PUBLISHED",
        ">DELIVERED",
        ">MISSED",
    ]);
    for it in &topics {
        let signed = if it.signed { "yes" } else { "no" };
        table.row(&[
            &it.name,
            &signed,
            &it.subscriptions,
            &it.peers,
            &it.listeners,
            &it.published,
            &it.delivered,
            &it.missed,
        ]);
    }
    context.out.list(&topics, table, "The node has no topics; `topic sub NAME` subscribes to one.")
}
