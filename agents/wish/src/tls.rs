//! TLS 1.3 over TCP, for conversations and for the rendezvous.
//!
//! Certificates are self-signed, and any is accepted from a server that holds its key: who is there is proved inside.
//! The server name is the id of the agent that is meant.

use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use animesh_guard::tls::{self, Signature};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};
use zeroize::Zeroizing;

use crate::key::Fingerprint;
use crate::limits::CONNECT_TIME;

/// The signature is checked, since the proof of a registration names the rendezvous server's certificate.
static CONNECTOR: LazyLock<TlsConnector> =
    LazyLock::new(|| Arc::new(tls::client(default_provider().into(), Signature::Checked)).into());

/// A server's certificate and key. Clones share them.
#[derive(Clone)]
pub struct Certificate {
    der: Arc<[u8]>,
    acceptor: TlsAcceptor,
}

impl Certificate {
    /// A new self-signed certificate for `localhost`, which is the name that wishp checks, and its key; both in DER.
    pub fn generate() -> (Vec<u8>, Zeroizing<Vec<u8>>) {
        tls::self_signed("localhost")
    }

    /// A certificate with its PKCS #8 key. It issues no tickets, which would link one conversation to the next.
    pub fn new(der: &[u8], key: &[u8]) -> io::Result<Self> {
        let config = tls::server(default_provider().into(), der, key).map_err(io::Error::other)?;
        Ok(Self { der: der.into(), acceptor: Arc::new(config).into() })
    }

    /// One that is kept nowhere.
    pub fn temporary() -> Self {
        let (der, key) = Self::generate();
        Self::new(&der, &key).expect("the key is the certificate's")
    }

    /// The certificate alone, for clients that want to check it.
    pub fn to_pem(&self) -> String {
        let lines = Vec::from_iter(self.der.chunks(48).map(|line| BASE64_STANDARD.encode(line)));
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
    }

    /// Takes the server's part of the handshake.
    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        stream.set_nodelay(true)?;
        within(CONNECT_TIME, "TLS handshake", self.acceptor.accept(stream)).await
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.der)
    }
}

pub(crate) async fn within<T>(time: Duration, what: &str, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, format!("no {what} within {time:.0?}"));
    timeout(time, work).await.map_err(late)?
}

/// Connects to `HOST:PORT`, for the agent with this id.
pub async fn connect(address: &str, agent: &str) -> io::Result<client::TlsStream<TcpStream>> {
    secure(within(CONNECT_TIME, "connection", TcpStream::connect(address)).await?, agent).await
}

/// Takes the client's part of the handshake, for the agent with this id.
pub(crate) async fn secure(stream: TcpStream, agent: &str) -> io::Result<client::TlsStream<TcpStream>> {
    let name = ServerName::try_from(agent.to_owned()).unwrap_or(stream.peer_addr()?.ip().into());
    stream.set_nodelay(true)?;
    within(CONNECT_TIME, "TLS handshake", CONNECTOR.connect(name, stream)).await
}
