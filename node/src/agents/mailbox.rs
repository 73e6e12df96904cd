//! The wormhole mailbox server and transit relay, which use nothing of the node but its data directory.

use std::path::Path;
use std::sync::Arc;

use animesh_mailbox::{Mailbox, Relay};
use tracing::error;

use super::{AgentPort, Listeners};
use crate::data_dir::{MAILBOX, files};
use crate::engine::Engine;
use crate::{Config, Error};

pub(super) fn check(config: &Config, dir: &Path) -> Result<(), Error> {
    let path = dir.join(MAILBOX);
    if config.services.contains_key(&AgentPort::Mailbox) && files::exists(&path)? {
        Mailbox::verify(&path)?;
        std::fs::File::options().write(true).open(&path).map_err(|error| Error::file("write", &path, error))?;
    }
    Ok(())
}

pub(super) fn start(engine: &Arc<Engine>, listeners: &mut Listeners) -> Result<(), Error> {
    let config = &engine.config;
    if let Some(listener) = listeners.take_tcp(AgentPort::Mailbox) {
        let path = config.data_dir.as_ref().map(|dir| dir.join(MAILBOX));
        // A node has stopped once its engine is dropped, which in this pair comes after the database is closed.
        let held = (Mailbox::open(path.as_deref(), config.wormhole.clone())?, engine.clone());
        engine.spawn(async move {
            let why = held.0.serve(listener).await;
            error!("the mailbox server has stopped, and its port is closed: {why}");
            drop(held);
        });
    }
    if let Some(listener) = listeners.take_tcp(AgentPort::Transit) {
        let relay = Relay::new(&config.wormhole);
        engine.spawn(async move { _ = relay.serve(listener).await });
    }
    Ok(())
}
