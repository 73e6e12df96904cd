//! MXP in the node: one hub, which its port, the mesh and the node's own user all reach.

mod directory;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use animesh_guard::{Listener, PendingLimiter};
use animesh_mxp::{Certificate, Client, Fingerprint, Hub, Port, Url};
use animesh_overlay::Protocol;
use animesh_wire::Hash;
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::directory::Directory;
use super::limits::{MXP_DOOR_SEATS, MXP_DOOR_TIME};
use super::{AgentPort, Listeners, certificate};
use crate::engine::Engine;
use crate::{Config, Error};

const KEY_FILE: &str = "mxp.key";

pub(crate) struct Mxp {
    pub(crate) hub: Hub,
    pub(crate) port: Option<(SocketAddr, Fingerprint)>,
    client: Mutex<Option<Client>>,
}

pub(super) fn check(config: &Config, dir: &Path) -> Result<(), Error> {
    if config.services.contains_key(&AgentPort::Mxp) { read_certificate(dir).map(drop) } else { Ok(()) }
}

pub(super) fn start(engine: &Arc<Engine>, listeners: &mut Listeners) -> Result<(), Error> {
    let (mesh, roster) = (engine.agents.mesh.clone(), engine.agents.roster.clone());
    let address = listeners.addrs.get(&AgentPort::Mxp).copied();
    let (mut circuits, mut notes, mut cards) = (mesh.listen(Protocol::Mxp), mesh.changes(), roster.changes());
    let (hub, running) = Hub::new(Directory { mesh, roster, address });
    let mut port = None;
    if let Some((socket, address)) = listeners.take_udp(AgentPort::Mxp).zip(address) {
        let certificate =
            engine.config.data_dir.as_deref().map_or_else(|| Ok(Certificate::generate()), kept_certificate)?;
        let failed = |source| Error::ServiceListen { service: AgentPort::Mxp, address, source };
        engine.spawn(Port::new(hub.clone(), socket, &certificate).map_err(failed)?.run());
        tracing::info!("MXP is at {}, with the certificate {}", Url::from(address), certificate.fingerprint());
        port = Some((address, certificate.fingerprint()));
    }
    _ = engine.agents.mxp.set(Mxp { hub: hub.clone(), port, client: Mutex::default() });
    engine.spawn(running);
    let node = engine.clone();
    engine.spawn(async move {
        loop {
            tokio::select! {
                Some(circuit) = circuits.recv() => {
                    let hub = hub.clone();
                    node.spawn(async move { hub.serve_hub(circuit.node().0, circuit).await });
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
fn kept_certificate(dir: &Path) -> Result<Certificate, Error> {
    read_certificate(dir)?.map(Ok).unwrap_or_else(|| {
        let made = Certificate::generate();
        certificate::create(&dir.join(KEY_FILE), &made.der, &made.key).map(|()| made)
    })
}

fn read_certificate(dir: &Path) -> Result<Option<Certificate>, Error> {
    certificate::read(&dir.join(KEY_FILE), |der, key| Some(Certificate { der, key }).filter(Certificate::is_sound))
}

impl Mxp {
    pub(crate) fn of(engine: &Engine) -> Result<&Self, Error> {
        engine.agents.mxp.get().ok_or(Error::Stopped)
    }

    /// The link that RPC calls share.
    pub(crate) fn client(&self) -> Client {
        let mut client = self.client.lock();
        client.take_if(|client| client.has_ended());
        client.get_or_insert_with(|| self.hub.client()).clone()
    }

    /// Listens on loopback for one link of the node's own user, who starts it with the ticket.
    pub(crate) async fn open_door(&self, engine: &Engine) -> io::Result<(SocketAddr, [u8; 32])> {
        let (door, ticket) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?, rand::random::<[u8; 32]>());
        let (address, hub) = (door.local_addr()?, self.hub.clone());
        engine.spawn(async move {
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
