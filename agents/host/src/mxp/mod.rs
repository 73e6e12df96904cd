//! MXP in the node: one hub, which its port, the overlay and the node's own user all reach.

mod directory;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use animesh_guard::files::stored::FileError;
use animesh_guard::{Listener, PendingLimiter};
use animesh_mxp::{Certificate, Client, Fingerprint, Hub, Port, Url};
use animesh_overlay::protocol;
use animesh_wire::Hash;
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::directory::Directory;
use super::limits::{MXP_DOOR_SEATS, MXP_DOOR_TIME};
use super::{AgentPort, Listeners, certificate};
use crate::AgentHost;
use crate::config::HostConfig;
use crate::error::HostError;

const KEY_FILE: &str = "mxp.key";

pub struct Mxp {
    pub hub: Hub,
    pub port: Option<(SocketAddr, Fingerprint)>,
    client: Mutex<Option<Client>>,
}

pub(super) fn check(config: &HostConfig, dir: &Path) -> Result<(), HostError> {
    if config.services.contains_key(&AgentPort::Mxp) { Ok(read_certificate(dir).map(drop)?) } else { Ok(()) }
}

pub(super) fn start(node: &Arc<AgentHost>, listeners: &mut Listeners) -> Result<(), HostError> {
    let (overlay, roster) = (node.overlay.clone(), node.roster.clone());
    let address = listeners.addrs.get(&AgentPort::Mxp).copied();
    let (mut circuits, mut notes, mut cards) = (node.listen(protocol::MXP)?, overlay.changes(), roster.changes());
    let (hub, running) = Hub::new(Directory { overlay, roster, address });
    let mut port = None;
    if let Some((socket, address)) = listeners.take_udp(AgentPort::Mxp).zip(address) {
        let certificate =
            node.config.data_dir.as_deref().map_or_else(|| Ok(Certificate::generate()), kept_certificate)?;
        let failed = |source| HostError::ServiceListen { service: AgentPort::Mxp, address, source };
        node.endpoint.spawn(Port::new(hub.clone(), socket, &certificate).map_err(failed)?.run());
        tracing::info!("MXP is at {}, with the certificate {}", Url::from(address), certificate.fingerprint());
        port = Some((address, certificate.fingerprint()));
    }
    _ = node.mxp.set(Mxp { hub: hub.clone(), port, client: Mutex::default() });
    node.endpoint.spawn(running);
    let node = node.clone();
    node.endpoint.clone().spawn(async move {
        loop {
            tokio::select! {
                Some(circuit) = circuits.accept() => {
                    let hub = hub.clone();
                    node.endpoint.spawn(async move { hub.serve_hub(circuit.remote_id().0, circuit).await });
                }
                Ok(()) = notes.changed() => hub.directory_changed(),
                Ok(()) = cards.changed() => hub.directory_changed(),
                else => return,
            }
        }
    });
    Ok(())
}

/// The port's certificate, which stays the same from one start to the next because clients remember it.
fn kept_certificate(dir: &Path) -> Result<Certificate, FileError> {
    read_certificate(dir)?.map(Ok).unwrap_or_else(|| {
        let made = Certificate::generate();
        certificate::create(&dir.join(KEY_FILE), &made.der, &made.key).map(|()| made)
    })
}

fn read_certificate(dir: &Path) -> Result<Option<Certificate>, FileError> {
    certificate::read(&dir.join(KEY_FILE), |der, key| Some(Certificate { der, key }).filter(Certificate::is_sound))
}

impl Mxp {
    pub fn of(node: &AgentHost) -> Result<&Self, HostError> {
        node.mxp.get().ok_or(animesh_p2p::Stopped.into())
    }

    /// The link that RPC calls share.
    pub fn client(&self) -> Client {
        let mut client = self.client.lock();
        client.take_if(|client| client.has_ended());
        client.get_or_insert_with(|| self.hub.client()).clone()
    }

    /// Listens on loopback for one link of the node's own user, who starts it with the ticket.
    pub async fn open_door(&self, node: &AgentHost) -> io::Result<(SocketAddr, [u8; 32])> {
        let (door, ticket) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, rand::random::<[u8; 32]>());
        let (address, hub) = (door.local_addr()?, self.hub.clone());
        node.endpoint.spawn(async move {
            if let Ok(stream) = timeout(MXP_DOOR_TIME, admit(door, Hash::of(&ticket))).await {
                let (reader, writer) = stream.into_split();
                hub.serve_owner(reader, writer).await;
            }
        });
        Ok((address, ticket))
    }
}

/// Hashes are compared, so the time that it takes says nothing of the ticket.
async fn admit(door: TcpListener, ticket: Hash) -> TcpStream {
    let (lobby, mut comers) = (PendingLimiter::new(MXP_DOOR_SEATS, MXP_DOOR_SEATS), JoinSet::new());
    let mut door = Listener::new(door, "MXP attachment", &lobby);
    loop {
        tokio::select! {
            (mut stream, remote) = door.accept() => {
                let seat = lobby.enter(remote.ip());
                comers.spawn(async move {
                    let mut shown = [0; 32];
                    seat.hold(stream.read_exact(&mut shown)).await?.ok()?;
                    (Hash::of(&shown) == ticket).then_some(stream)
                });
            }
            Some(comer) = comers.join_next() => if let Ok(Some(stream)) = comer {
                return stream;
            },
        }
    }
}
