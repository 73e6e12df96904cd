//! What the program that runs the server supplies.

use std::path::PathBuf;

use animesh_host::card::Card;
use animesh_mailbox::MailboxUrl;
use animesh_rpc::Client;

use crate::error::Result;
use crate::spend_limit::SpendLimit;

/// Whom the model acts as, and what it may do.
pub struct Config {
    /// The one agent that every tool acts as.
    pub name: String,
    /// The node's data directory.
    pub dir: PathBuf,
    /// Without it, there is no tool that pays.
    pub spend_limit: Option<SpendLimit>,
    /// Whether wishes are taken from agents that are not contacts.
    pub allows_non_contacts: bool,
    /// The node.
    pub node: Box<dyn LocalNode>,
}

/// A node on this machine, which may or may not be running. Each method may block.
pub trait LocalNode: Send + Sync {
    /// A client of the node, if it runs now.
    fn client(&self) -> Result<Client>;
    /// Makes `card` a contact of `agent`.
    fn trust(&self, card: &Card, agent: &str) -> Result;
    /// The mailbox server for pairing.
    fn mailbox(&self) -> Result<MailboxUrl>;
}
