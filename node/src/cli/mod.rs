//! The command line: one command, or one group of flags, a file.
//!
//! Results go to standard output, and everything else to standard error. The exit status is 0 for success, 1 for a
//! failure and 2 for a wrong call.

// The commands.
mod agent;
mod blob;
mod block;
mod completions;
mod db;
mod devnet;
mod doctor;
mod load;
mod mailbox;
mod man;
mod mcp;
mod mine;
mod molt;
mod molt_bridge;
mod mxp;
mod network;
mod pair;
mod peers;
mod room;
mod run;
mod seeds;
mod services;
mod share;
mod status;
mod topic;
mod tx;
mod wallet;
mod wish;

// What they share.
mod addresses;
mod attach;
mod command_line;
mod context;
mod failure;
mod fee;
mod files;
mod flags;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod heap;
mod hints;
mod line_queue;
mod logs;
mod output;
mod passphrase;
mod process;
mod settings;
mod short_id;
mod terminal;
mod values;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use tracing::level_filters::LevelFilter;

use context::{Context, GlobalArgs};
use failure::{Failure, Result};

/// A post-quantum peer-to-peer full node
#[derive(clap::Parser)]
#[command(name = "animesh", bin_name = "animesh", version, max_term_width = 110, args_override_self = true)]
#[command(after_help = "To begin:
  animesh devnet                                            four nodes on this machine
  animesh tx send --from dev0 --to dev1 --value 1.5 --wait  a payment, from another terminal

Settings come from flags, then variables (--data-dir is ANIMESH_DATA_DIR), then --config, then defaults.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: GlobalArgs,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Start a network of several nodes on this machine, and watch it
    Devnet(devnet::Args),
    /// Run a full node, or with --no-chain one for topics and agents only
    Run(Box<run::Args>),
    /// Show the running node's head, sync progress and peers
    Status,
    /// List the running node's peers, or add, remove or ban one
    Peers(peers::Args),
    /// Publish on a topic of any name, or subscribe to one
    #[command(subcommand)]
    Topic(topic::Command),
    /// Mine blocks now, with the mempool's transactions and shares
    Mine(mine::Args),
    /// Make, list, encrypt, back up and restore accounts
    #[command(subcommand)]
    Wallet(wallet::Command),
    /// Send a payment, or look one up
    #[command(subcommand)]
    Tx(tx::Command),
    /// Show a block
    Block(block::Args),
    /// Submit a proof of work or of another kind
    #[command(subcommand)]
    Share(share::Command),
    /// Publish a file as a blob, or get one back
    #[command(subcommand)]
    Blob(blob::Command),
    /// Make agents, swap their cards, and look others up
    #[command(subcommand)]
    Agent(agent::Command),
    /// Swap cards with another agent, by a short spoken code
    Pair(pair::Args),
    /// Run a magic-wormhole mailbox server and transit relay, with no chain
    Mailbox(Box<mailbox::Args>),
    /// Send and read an agent's MoltComm messages
    #[command(subcommand)]
    Molt(molt::Command),
    /// Make private rooms of agents, and write and read in them
    Room(room::Args),
    /// Ask another agent for a task, or serve an agent's wishes
    #[command(subcommand)]
    Wish(wish::Command),
    /// Find agents by capability, call them, stream to them, or serve one
    #[command(subcommand)]
    Mxp(mxp::Command),
    /// Offer a local A2A, MCP, HTTP or TCP server on the mesh, under an agent's name
    Expose(services::expose::Args),
    /// Reach another agent's service through a local port, or on standard I/O
    Forward(services::forward::Args),
    /// List what this node exposes and forwards, or another agent's services
    Services(services::Args),
    /// Send a file or a folder to a contact, or receive them
    #[command(subcommand)]
    File(services::file::Command),
    /// Hand an agent to an AI model: a Model Context Protocol server on standard I/O
    Mcp(mcp::Args),
    /// Send a stream of transactions; report the rate, and the time until in the mempool and until mined
    Load(load::Args),
    /// Verify the databases, or move the chain as one file
    #[command(subcommand)]
    Db(db::Command),
    /// Check, make and sign lists of first peers
    #[command(subcommand)]
    Seeds(seeds::Command),
    /// Make a network of your own
    #[command(subcommand)]
    Network(network::Command),
    /// Check ports, reachability, seeds, the clock, buffers, limits and the disk, and say what to do
    Doctor(Box<doctor::Args>),
    /// Print a script that completes commands in a shell
    Completions(completions::Args),
    /// Print the manual page, or write one for every command
    Man(man::Args),
}

pub fn main() -> ExitCode {
    let status = dispatch().map_or_else(output::report, |()| ExitCode::SUCCESS);
    line_queue::flush();
    status
}

fn dispatch() -> Result {
    let (matches, unused) = settings::parse(Cli::command(), std::env::args_os().collect())?;
    let Cli { command, global } = Cli::from_arg_matches(&matches).map_err(Failure::of_parser)?;
    let level = if matches!(command, Command::Run(_)) { LevelFilter::INFO } else { LevelFilter::WARN };
    logs::start(global.log.clone().unwrap_or_else(|| logs::filter_at(level)), global.log_format.unwrap_or_default());
    process::prepare();
    unused.report();
    let context = &Context::new(&global)?;
    match command {
        Command::Devnet(args) => process::block_on(devnet::run(args, context)),
        Command::Run(args) => process::block_on(run::run(*args, context)),
        Command::Status => status::run(context),
        Command::Peers(args) => peers::run(args, context),
        Command::Topic(command) => topic::run(command, context),
        Command::Mine(args) => mine::run(args, context),
        Command::Wallet(command) => wallet::run(command, context),
        Command::Tx(command) => tx::run(command, context),
        Command::Block(args) => block::run(args, context),
        Command::Share(command) => share::run(command, context),
        Command::Blob(command) => blob::run(command, context),
        Command::Pair(args) => process::block_on(pair::run(args, context)),
        Command::Mailbox(args) => process::block_on(mailbox::run(*args, context)),
        Command::Agent(command) => agent::run(command, context),
        Command::Mxp(command) => process::block_on(mxp::run(command, context)),
        Command::Wish(command) => wish::run(command, context),
        Command::Molt(command) => molt::run(command, context),
        Command::Room(args) => room::run(args, context),
        Command::Expose(args) => process::block_on(services::expose::run(args, context)),
        Command::Forward(args) => process::block_on(services::forward::run(args, context)),
        Command::Services(args) => services::run(args, context),
        Command::File(command) => process::block_on(services::file::run(command, context)),
        Command::Mcp(args) => process::block_on(mcp::run(args, Context::new(&global)?)),
        Command::Load(args) => load::run(args, context),
        Command::Db(command) => db::run(command, context),
        Command::Seeds(command) => seeds::run(command, context),
        Command::Network(command) => network::run(command, context),
        Command::Doctor(args) => doctor::run(*args, context),
        Command::Completions(args) => completions::run(args, Cli::command()),
        Command::Man(args) => man::run(args, Cli::command(), context),
    }
}

#[test]
fn the_flags_are_consistent() {
    Cli::command().debug_assert();
}
