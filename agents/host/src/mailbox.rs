//! The wormhole mailbox server and transit relay, which use nothing of the node but its data directory.

use std::path::Path;

use animesh_guard::files::stored::{self as files, FileError};
use animesh_mailbox::{Mailbox, Relay};
use animesh_wire::AgentPort;
use tracing::error;

use crate::config::HostConfig;
use crate::context::HostContext;
use crate::error::HostError;
use crate::listeners::Listeners;

/// The database of the wormhole mailbox server.
pub const MAILBOX: &str = "mailbox.redb";

pub(super) fn check(config: &HostConfig, dir: &Path) -> Result<(), HostError> {
    let path = dir.join(MAILBOX);
    if config.ports.contains_key(&AgentPort::Mailbox) && files::exists(&path)? {
        Mailbox::verify(&path)?;
        std::fs::File::options().write(true).open(&path).map_err(|error| FileError::io("write", &path, error))?;
    }
    Ok(())
}

pub(super) fn start(cx: &HostContext, listeners: &mut Listeners) -> Result<(), HostError> {
    let config = &cx.config;
    if let Some(listener) = listeners.tcp.remove(&AgentPort::Mailbox) {
        let path = config.data_dir.as_ref().map(|dir| dir.join(MAILBOX));
        let mailbox = Mailbox::open(path.as_deref(), config.wormhole.clone())?;
        cx.endpoint.spawn(async move {
            let why = mailbox.serve(listener).await;
            error!("the mailbox server has stopped, and its port is closed: {why}");
        });
    }
    if let Some(listener) = listeners.tcp.remove(&AgentPort::Transit) {
        let relay = Relay::new(&config.wormhole);
        cx.endpoint.spawn(async move { _ = relay.serve(listener).await });
    }
    Ok(())
}
