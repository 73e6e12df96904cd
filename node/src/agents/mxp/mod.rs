//! MXP in the node: one hub, which its port, the mesh and the node's own user all reach.

mod directory;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use animesh_guard::{Listener, Lobby};
use animesh_mesh::Protocol;
use animesh_mxp::{Certificate, Client, Fingerprint, Hub, Port, Url};
use animesh_wire::Hash;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use zeroize::{Zeroize, Zeroizing};

use self::directory::Directory;
use super::limits::{MXP_DOOR_SEATS, MXP_DOOR_TIME};
use super::{Listeners, Service};
use crate::Error;
use crate::data_dir::{Secrecy, files, write_atomically};
use crate::engine::Engine;

const KEY_FILE: &str = "mxp.key";

pub(crate) struct Mxp {
    pub(crate) hub: Hub,
    pub(crate) port: Option<(SocketAddr, Fingerprint)>,
    client: Mutex<Option<Client>>,
}

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    certificate: String,
    key: String,
}

impl Drop for KeyFile {
    fn drop(&mut self) {
        self.key.zeroize();
    }
}

pub(super) fn start(engine: &Arc<Engine>, listeners: &mut Listeners) -> Result<(), Error> {
    let (mesh, roster) = (engine.agents.mesh.clone(), engine.agents.roster.clone());
    let address = listeners.addrs.get(&Service::Mxp).copied();
    let (mut circuits, mut notes, mut cards) = (mesh.listen(Protocol::Mxp), mesh.changes(), roster.changes());
    let (hub, running) = Hub::new(Directory { mesh, roster, address });
    let mut port = None;
    if let Some((socket, address)) = listeners.take_udp(Service::Mxp).zip(address) {
        let certificate = engine.config.data_dir.as_deref().map_or_else(|| Ok(Certificate::generate()), certificate)?;
        let failed = |source| Error::ServiceListen { service: Service::Mxp, address, source };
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
fn certificate(dir: &Path) -> Result<Certificate, Error> {
    let path = dir.join(KEY_FILE);
    let Some(file) = files::read_versioned::<KeyFile>(&path)? else {
        let made = Certificate::generate();
        let file = KeyFile { version: 1, certificate: hex::encode(&made.der), key: hex::encode(&*made.key) };
        return write_atomically(&path, &files::to_json(&file), Secrecy::Secret).map(|()| made);
    };
    let parts = hex::decode(&file.certificate).ok().zip(hex::decode(&file.key).ok().map(Zeroizing::new));
    parts.map(|(der, key)| Certificate { der, key }).filter(Certificate::is_sound).ok_or(Error::Damaged(path))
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
    let (lobby, mut comers) = (Lobby::new(MXP_DOOR_SEATS, MXP_DOOR_SEATS), JoinSet::new());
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
