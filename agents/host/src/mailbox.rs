//! The wormhole mailbox server and transit relay, which use nothing of the node but its data directory.

use std::path::Path;
use std::sync::Arc;

use animesh_mailbox::{Mailbox, Relay};
use tracing::error;

use super::{AgentPort, Listeners};
use crate::AgentHost;
use crate::config::HostConfig;
use crate::error::HostError;
use animesh_guard::files::stored::{self as files, FileError};

/// The database of the wormhole mailbox server.
pub const MAILBOX: &str = "mailbox.redb";

pub(super) fn check(config: &HostConfig, dir: &Path) -> Result<(), HostError> {
    let path = dir.join(MAILBOX);
    if config.services.contains_key(&AgentPort::Mailbox) && files::exists(&path)? {
        Mailbox::verify(&path)?;
        std::fs::File::options().write(true).open(&path).map_err(|error| FileError::io("write", &path, error))?;
    }
    Ok(())
}

pub(super) fn start(node: &Arc<AgentHost>, listeners: &mut Listeners) -> Result<(), HostError> {
    let config = &node.config;
    if let Some(listener) = listeners.take_tcp(AgentPort::Mailbox) {
        let path = config.data_dir.as_ref().map(|dir| dir.join(MAILBOX));
        let mailbox = Mailbox::open(path.as_deref(), config.wormhole.clone())?;
        node.endpoint.spawn(async move {
            let why = mailbox.serve(listener).await;
            error!("the mailbox server has stopped, and its port is closed: {why}");
        });
    }
    if let Some(listener) = listeners.take_tcp(AgentPort::Transit) {
        let relay = Relay::new(&config.wormhole);
        node.endpoint.spawn(async move { _ = relay.serve(listener).await });
    }
    Ok(())
}
