//! MXP in the node: one hub, which its port, the overlay and the node's own user all reach.

mod directory;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use animesh_guard::files::stored::FileError;
use animesh_mxp::{Certificate, Client, Fingerprint, Hub, Port, Url};
use animesh_overlay::protocol;
use animesh_p2p::Handle;
use animesh_wire::AgentPort;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use self::directory::Directory;
use crate::attach::attach;
use crate::certificate;
use crate::config::HostConfig;
use crate::context::HostContext;
use crate::error::HostError;
use crate::listeners::Listeners;

const KEY_FILE: &str = "mxp.key";

/// The MXP hub of a host.
pub struct MxpService {
    /// The hub.
    pub hub: Hub,
    /// Its port's address and certificate, if the port is open.
    pub port: Option<(SocketAddr, Fingerprint)>,
    client: Mutex<Option<Client>>,
    endpoint: Handle,
}

pub(super) fn check(config: &HostConfig, dir: &Path) -> Result<(), HostError> {
    if config.ports.contains_key(&AgentPort::Mxp) { Ok(read_certificate(dir).map(drop)?) } else { Ok(()) }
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

impl MxpService {
    pub(crate) fn start(cx: &HostContext, listeners: &mut Listeners) -> Result<Arc<Self>, HostError> {
        let (overlay, roster) = (cx.overlay.clone(), cx.roster.clone());
        let address = listeners.addrs.get(&AgentPort::Mxp).copied();
        let (mut streams, mut records, mut cards) = (cx.listen(protocol::MXP)?, overlay.changes(), roster.changes());
        let (hub, running) = Hub::new(Directory { overlay, roster, address });
        let mut port = None;
        if let Some((socket, address)) = listeners.udp.remove(&AgentPort::Mxp).zip(address) {
            let certificate =
                cx.config.data_dir.as_deref().map_or_else(|| Ok(Certificate::generate()), kept_certificate)?;
            let failed = |source| HostError::PortListen { port: AgentPort::Mxp, address, source };
            cx.endpoint.spawn(Port::new(hub.clone(), socket, &certificate).map_err(failed)?.run());
            tracing::info!("MXP is at {}, with the certificate {}", Url::from(address), certificate.fingerprint());
            port = Some((address, certificate.fingerprint()));
        }
        let service = Self { hub: hub.clone(), port, client: Mutex::default(), endpoint: cx.endpoint.clone() };
        cx.endpoint.spawn(running);
        let endpoint = cx.endpoint.clone();
        cx.endpoint.spawn(async move {
            loop {
                tokio::select! {
                    Some(stream) = streams.accept() => {
                        let hub = hub.clone();
                        endpoint.spawn(async move { hub.serve_hub(stream.remote_id().0, stream).await });
                    }
                    Ok(()) = records.changed() => hub.directory_changed(),
                    Ok(()) = cards.changed() => hub.directory_changed(),
                    else => return,
                }
            }
        });
        Ok(Arc::new(service))
    }

    /// The session that callers share.
    pub fn client(&self) -> Client {
        let mut client = self.client.lock();
        client.take_if(|client| client.has_ended());
        client.get_or_insert_with(|| self.hub.client()).clone()
    }

    /// Listens on loopback for one session of the node's own user, who starts it with the ticket.
    pub async fn attach(&self) -> io::Result<(SocketAddr, [u8; 32])> {
        let hub = self.hub.clone();
        let serve = async move |stream: TcpStream| {
            let (reader, writer) = stream.into_split();
            hub.serve_owner(reader, writer).await;
        };
        attach(&self.endpoint, serve).await
    }
}
