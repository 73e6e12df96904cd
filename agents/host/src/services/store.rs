//! `agents/NAME/services.json`: the services that the node keeps for an agent. It never holds a command.

use std::sync::Arc;
use std::time::Duration;

use animesh_guard::files::json;
use animesh_guard::files::stored::{self as files, FileError, Secrecy};
use animesh_wire::Hash;
use serde::{Deserialize, Serialize};

use super::info::check_name;
use super::service::{Access, Backend, Server, Service, Target};
use crate::card::Card;
use crate::error::HostError;
use crate::roster::Roster;

const FILE: &str = "services.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct ServicesFile {
    version: u32,
    services: Vec<Stored>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    name: String,
    server: StoredServer,
    access: StoredAccess,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredServer {
    Http { url: String, timeout_ms: u64 },
    Tcp { address: String },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredAccess {
    Contacts,
    Only(Vec<Hash>),
    Public,
}

impl Stored {
    fn of(service: &Service) -> Option<Self> {
        let server = match &service.backend {
            Backend::Server(Target::Http(it)) => {
                let timeout_ms = it.timeout.as_millis().try_into().unwrap_or(u64::MAX);
                StoredServer::Http { url: it.url.to_string(), timeout_ms }
            }
            Backend::Server(Target::Tcp(address)) => StoredServer::Tcp { address: address.to_string() },
            Backend::Program(_) => return None,
        };
        let access = match &service.access {
            Access::Contacts => StoredAccess::Contacts,
            Access::Only(keys) => StoredAccess::Only(keys.clone()),
            Access::Public => StoredAccess::Public,
        };
        Some(Self { name: service.name.clone(), server, access })
    }

    fn into_service(self, agent: &Card) -> Option<Service> {
        let Server(target) = match self.server {
            StoredServer::Http { url, timeout_ms } => {
                Server::http(&url).ok()?.response_timeout(Duration::from_millis(timeout_ms))
            }
            StoredServer::Tcp { address } => Server::tcp(&address).ok()?,
        };
        let access = match self.access {
            StoredAccess::Contacts => Access::Contacts,
            StoredAccess::Only(keys) => Access::Only(keys),
            StoredAccess::Public => Access::Public,
        };
        Some(Service::new(agent.clone(), check_name(&self.name).ok()?, access, Backend::Server(target), true))
    }
}

/// The kept services of all agents.
pub(super) fn read(roster: &Roster) -> Result<Vec<Service>, HostError> {
    let mut services = Vec::new();
    for agent in roster.all() {
        let Some(path) = roster.dir_of(agent.card().name()).map(|dir| dir.join(FILE)) else { continue };
        for stored in files::read_versioned::<ServicesFile>(&path)?.into_iter().flat_map(|file| file.services) {
            services.push(stored.into_service(agent.card()).ok_or_else(|| FileError::Damaged(path.clone()))?);
        }
    }
    Ok(services)
}

/// Refuses a file that a start would refuse.
pub(crate) fn check(roster: &Roster) -> Result<(), HostError> {
    read(roster).map(drop)
}

/// Replaces the file of `agent`. It waits for the disk.
pub(super) fn write(roster: &Roster, agent: &Card, services: &[Arc<Service>]) -> Result<(), HostError> {
    let Some(dir) = roster.dir_of(agent.name()) else { return Ok(()) };
    let file = ServicesFile { version: VERSION, services: services.iter().filter_map(|it| Stored::of(it)).collect() };
    Ok(files::write_atomically(&dir.join(FILE), &json::encode_checked(&file), Secrecy::Secret)?)
}
