//! Connecting to a port. Nothing is sent to one whose certificate is not the pinned or the remembered one.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use animesh_guard::files::{self, Secrecy};
use quinn::{Connection, Endpoint, TokioRuntime};
use rustls::pki_types::CertificateDer;
use tokio::task::JoinSet;

use super::tls::{self, Fingerprint};
use super::transport::{enlarge_buffers, transport};
use crate::limits::WIDE_WINDOW;
use crate::session::KEEP_ALIVE;
use crate::{Client, Url};

/// What a remembered fingerprint's file starts with: its format and version.
const KNOWN_PORT: &str = "mxp-port 1 ";
/// The addresses of a name that are tried, side by side.
const MAX_ADDRESSES: usize = 8;

/// Which certificate a port must have.
#[derive(Clone, Debug)]
pub enum Trust {
    /// This one.
    Pinned(Fingerprint),
    /// The one that it had the first time, which is kept in this directory.
    FirstUse(PathBuf),
}

/// Why there is no connection.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum ConnectError {
    #[error("cannot reach {0}: {1}")]
    Unreachable(Url, io::Error),
    #[error("the certificate of {0} is {1}, not the pinned one")]
    NotPinned(Url, Fingerprint),
    #[error("the certificate of {} has changed to {}; if that is expected, delete {}", .0, .1, .2.display())]
    Changed(Url, Fingerprint, PathBuf),
    #[error("cannot keep a certificate's fingerprint in {}: {}", .0.display(), .1)]
    File(PathBuf, io::Error),
}

impl Client {
    /// Connects to a port over QUIC.
    pub async fn connect(url: &Url, trust: &Trust) -> Result<Self, ConnectError> {
        let url = Url { agent: None, ..url.clone() };
        let unreachable = |why| ConnectError::Unreachable(url.clone(), why);
        let (connection, found) = race(&url).await.map_err(unreachable)?;
        match trust {
            Trust::Pinned(pinned) if *pinned == found => {}
            Trust::Pinned(_) => return Err(ConnectError::NotPinned(url, found)),
            Trust::FirstUse(dir) => {
                let path = dir.join(format!("{}_{}", url.host.replace([':', '/', '\\'], "-"), url.port));
                if remember(dir, &path, found).map_err(|why| ConnectError::File(path.clone(), why))? != found {
                    return Err(ConnectError::Changed(url, found, path));
                }
            }
        }
        let (writer, reader) = connection.open_bi().await.map_err(|why| unreachable(why.into()))?;
        Ok(Self::new(reader, writer).with_datagrams(connection))
    }
}

async fn race(url: &Url) -> io::Result<(Connection, Fingerprint)> {
    let addresses = tokio::net::lookup_host((url.host.as_str(), url.port)).await?;
    let mut attempts = JoinSet::from_iter(addresses.take(MAX_ADDRESSES).map(dial));
    let mut outcome = Err(io::Error::other("the name has no address"));
    while outcome.is_err()
        && let Some(attempt) = attempts.join_next().await
    {
        outcome = attempt?;
    }
    outcome
}

async fn dial(address: SocketAddr) -> io::Result<(Connection, Fingerprint)> {
    let any: IpAddr = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (socket, mut config) = (UdpSocket::bind((any, 0))?, tls::client_config()?);
    enlarge_buffers(&socket);
    config.transport_config(transport(0, WIDE_WINDOW, KEEP_ALIVE));
    let endpoint = Endpoint::new(Default::default(), None, socket, Arc::new(TokioRuntime))?;
    let connection = endpoint.connect_with(config, address, tls::SERVER_NAME).map_err(io::Error::other)?.await?;
    let chain = connection.peer_identity().and_then(|chain| chain.downcast::<Vec<CertificateDer<'static>>>().ok());
    let fingerprint = chain.and_then(|chain| Some(Fingerprint::of(chain.first()?)));
    Ok((connection, fingerprint.ok_or_else(|| io::Error::other("it has no certificate"))?))
}

/// The fingerprint in the file at `path`, which is given `found` if it is new.
fn remember(dir: &Path, path: &Path, found: Fingerprint) -> io::Result<Fingerprint> {
    /// The file is one short line.
    const MAX_FILE: u64 = 4096;
    let Some(content) = files::read(path, MAX_FILE)? else {
        files::create_dir(dir)?;
        return files::replace(path, format!("{KNOWN_PORT}{found}\n").as_bytes(), Secrecy::Public).map(|()| found);
    };
    let known = str::from_utf8(&content).ok().and_then(|text| text.strip_prefix(KNOWN_PORT)?.parse().ok());
    known.ok_or_else(|| io::Error::other("the file is damaged or of a newer version; delete it to trust the port anew"))
}
