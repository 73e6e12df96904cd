//! The flags that every command takes, and what follows from them.

use std::path::{Path, PathBuf};

use animesh::Network;
use animesh::data_dir::DataDir;
use animesh_rpc::Client;
use animesh_wallet::Keystore;
use clap::ValueHint;
use tracing_subscriber::filter::Targets;

use super::failure::{Result, fail, wrong_call};
use super::output::Output;
use super::passphrase;
use super::{logs, values};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options", next_display_order = 100)]
pub struct GlobalArgs {
    /// Where the chain, the keys and the address book are kept [default: the platform's data directory]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    data_dir: Option<PathBuf>,

    /// Print results as JSON, one value a line
    #[arg(long, global = true, value_name = "BOOL", value_parser = values::switch, action = clap::ArgAction::Set)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    json: Option<bool>,

    /// A TOML file of settings, whose keys are the names of flags
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    config: Option<PathBuf>,

    /// A file that holds the passphrase of encrypted keys [default: ANIMESH_PASSPHRASE, or ask on the terminal]
    #[arg(long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath)]
    passphrase_file: Option<PathBuf>,

    /// Which of a devnet's nodes is meant [default: 0]
    #[arg(long, global = true, value_name = "K", value_parser = values::number(0..=u64::MAX))]
    node: Option<u64>,

    /// How much to log: off, error, warn, info, debug or trace; or by part, as in warn,sync=debug
    #[arg(long, global = true, value_name = "FILTER", value_parser = logs::filter)]
    pub log: Option<Targets>,

    /// The form of the log on standard error [default: text]
    #[arg(long, global = true, value_name = "FORMAT", ignore_case = true)]
    pub log_format: Option<logs::Format>,
}

pub struct Context {
    /// The data directory as it was named. A devnet's first node lives here, and the wallet that all of them share.
    pub root: PathBuf,
    /// Whether the user named it, and so has to name it again in the commands that we suggest.
    root_was_named: bool,
    /// The number of the node that is meant.
    pub node: u64,
    pub out: Output,
    pub passphrase: passphrase::Source,
}

impl Context {
    pub fn new(args: &GlobalArgs) -> Result<Self> {
        let root = match (&args.data_dir, directories::ProjectDirs::from("", "", "animesh")) {
            (Some(named), _) => named.clone(),
            (None, Some(platform)) => platform.data_local_dir().to_owned(),
            (None, None) => wrong_call!("there is no home directory to keep data in; name a directory with --data-dir"),
        };
        let out = Output { json: args.json.unwrap_or_default() };
        let (root_was_named, node) = (args.data_dir.is_some(), args.node.unwrap_or_default());
        Ok(Self {
            root,
            root_was_named,
            node,
            out,
            passphrase: passphrase::Source::current(args.passphrase_file.clone()),
        })
    }

    /// The data directory of the node that is meant.
    pub fn dir(&self) -> PathBuf {
        self.dir_of(self.node)
    }

    pub fn dir_of(&self, node: u64) -> PathBuf {
        if node == 0 { self.root.clone() } else { self.root.join("nodes").join(node.to_string()) }
    }

    /// The network that the data directory remembers, or devnet if it is new.
    pub fn network(&self) -> Result<Network> {
        Ok(DataDir::network_of(&self.dir())?.unwrap_or_else(Network::devnet))
    }

    pub fn keystore(&self) -> Result<Keystore> {
        Ok(self.keystore_in(&self.root, self.network()?))
    }

    /// The wallet in `data_dir`, which need not remember `network` yet.
    pub fn keystore_in(&self, data_dir: &Path, network: Network) -> Keystore {
        Keystore::new(data_dir, network, self.dir(), |dir| Ok(DataDir::key_of(dir)?))
    }

    /// The running node, if there is one.
    pub fn client_if_running(&self) -> Result<Option<Client>> {
        client_in(&self.dir())
    }

    /// The running node.
    pub fn client(&self) -> Result<Client> {
        let dir = self.dir();
        match self.client_if_running()? {
            Some(client) => Ok(client),
            None if DataDir::is_held(&dir)? => {
                fail!("the node in {} does not answer: it is still starting, or its RPC is off", dir.display())
            }
            None if self.node > 0 && DataDir::is_held(&self.root)? => {
                fail!("no node {} is running in {}; a devnet's nodes count from 0", self.node, self.root.display())
            }
            None => fail!(
                "no node is running in {}; start one with `{}`, or name its directory with --data-dir",
                dir.display(),
                self.command("run"),
            ),
        }
    }

    /// A command for the user to paste, about this data directory.
    pub fn command(&self, words: &str) -> String {
        let data_dir = if self.root_was_named { format!(" --data-dir {}", quoted(&self.root)) } else { String::new() };
        format!("{}{data_dir} {words}", program())
    }
}

/// The node that runs in `dir`, if there is one.
pub fn client_in(dir: &Path) -> Result<Option<Client>> {
    Ok(DataDir::running(dir)?.map(|node| Client::new(node.dir, node.rpc_url, &node.token)))
}

/// This program, as the user called it.
pub fn program() -> String {
    quoted(Path::new(&std::env::args_os().next().unwrap_or_else(|| "animesh".into())))
}

/// `path` as one word of a shell command.
pub fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+:@".contains(c));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
