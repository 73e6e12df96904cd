//! TLS 1.3 over TCP, for conversations and for the rendezvous.
//!
//! Certificates are self-signed, and any is accepted from a server that holds its key: who is there is proved inside.
//! The server name is the id of the agent that is meant.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::version::TLS13;
use rustls::{ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};
use zeroize::Zeroizing;

use crate::identity::Fingerprint;
use crate::limits::{CONNECT_TIME, MAX_CONNECTIONS, MAX_CONNECTIONS_PER_ADDRESS};
use crate::server::Server;

static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| rustls::crypto::aws_lc_rs::default_provider().into());

static CONNECTOR: LazyLock<TlsConnector> = LazyLock::new(|| {
    let builder = ClientConfig::builder_with_provider(PROVIDER.clone()).with_protocol_versions(&[&TLS13]);
    let builder = builder.expect("the provider has TLS 1.3").dangerous();
    let mut config = builder.with_custom_certificate_verifier(Arc::new(AnyCertificate)).with_no_client_auth();
    config.resumption = rustls::client::Resumption::disabled();
    Arc::new(config).into()
});

/// A server's certificate and key. Clones share them.
#[derive(Clone)]
pub struct Certificate {
    der: Arc<[u8]>,
    acceptor: TlsAcceptor,
}

impl Certificate {
    /// A new self-signed certificate for `localhost`, which is the name that wishp checks, and its key; both in DER.
    pub fn generate() -> (Vec<u8>, Zeroizing<Vec<u8>>) {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).expect("the system has randomness");
        (made.cert.der().to_vec(), Zeroizing::new(made.signing_key.serialize_der()))
    }

    /// A certificate with its PKCS #8 key. It issues no tickets, which would link one conversation to the next.
    pub fn new(der: &[u8], key: &[u8]) -> io::Result<Self> {
        let builder = ServerConfig::builder_with_provider(PROVIDER.clone()).with_protocol_versions(&[&TLS13]);
        let (chain, key) = (vec![der.to_vec().into()], PrivatePkcs8KeyDer::from(key.to_vec()).into());
        let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
        let mut config = config.map_err(io::Error::other)?;
        config.send_tls13_tickets = 0;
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
pub async fn secure(stream: TcpStream, agent: &str) -> io::Result<client::TlsStream<TcpStream>> {
    let name = ServerName::try_from(agent.to_owned()).unwrap_or(stream.peer_addr()?.ip().into());
    stream.set_nodelay(true)?;
    within(CONNECT_TIME, "TLS handshake", CONNECTOR.connect(name, stream)).await
}

impl Server {
    /// Answers everyone who connects, for ever. Dropping this ends their conversations.
    pub async fn listen(&self, listener: TcpListener, certificate: Certificate) {
        accept_all(listener, |stream, _| self.clone().answer_tls(stream, certificate.clone())).await;
    }

    /// Answers one connection.
    pub async fn answer_tls(self, stream: TcpStream, certificate: Certificate) {
        if let Ok(stream) = certificate.accept(stream).await {
            let name = stream.get_ref().1.server_name().map(str::to_owned);
            self.answer(stream, name.as_deref()).await;
        }
    }
}

/// What is limited as one address. Loopback is not.
pub(crate) fn origin(address: SocketAddr) -> Option<IpAddr> {
    match address.ip().to_canonical() {
        ip if ip.is_loopback() => None,
        IpAddr::V6(ip) => Some(Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into()),
        ip => Some(ip),
    }
}

/// Runs a task for each connection, within the limits on all of them and on those from one address.
pub(crate) async fn accept_all<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    mut serve: impl FnMut(TcpStream, SocketAddr) -> F,
) {
    let (mut tasks, mut origins) = (JoinSet::new(), HashMap::new());
    let mut counts = HashMap::<Option<IpAddr>, usize>::new();
    loop {
        tokio::select! {
            Some(ended) = tasks.join_next_with_id() => {
                let origin = origins.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id)).flatten();
                if let Some(left @ 1..) = counts.remove(&origin).map(|count| count - 1) {
                    counts.insert(origin, left);
                }
            }
            accepted = listener.accept(), if tasks.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, address)) => {
                    let (origin, count) = (origin(address), counts.entry(origin(address)).or_default());
                    if origin.is_none() || *count < MAX_CONNECTIONS_PER_ADDRESS {
                        *count += 1;
                        origins.insert(tasks.spawn(serve(stream, address)).id(), origin);
                    }
                }
                // Most likely the process is out of files, until some connection ends.
                Err(_) => sleep(Duration::from_millis(100)).await,
            },
        }
    }
}

#[derive(Debug)]
struct AnyCertificate;

type Verified<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verified<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        let algorithms = &PROVIDER.signature_verification_algorithms;
        rustls::crypto::verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
