//! Certificates. They are self-signed, and a port is known by the hash of its own.

use std::str::FromStr;
use std::sync::{Arc, LazyLock};
use std::{fmt, io};

use animesh_guard::tls::{self, Signature};
use aws_lc_rs::digest::{SHA256, digest};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::default_provider;
use zeroize::Zeroizing;

const ALPN: &[u8] = b"mxp/1";
/// The name in every certificate. It means nothing.
pub(super) const SERVER_NAME: &str = "localhost";

static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| default_provider().into());

/// The SHA-256 of a certificate, written in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub(super) fn of(certificate: &[u8]) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(digest(&SHA256, certificate).as_ref());
        Self(hash)
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{}", hex::encode(self.0))
    }
}

impl FromStr for Fingerprint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (digits, mut hash) = (text.trim().trim_start_matches("0x").replace(':', ""), [0; 32]);
        hex::decode_to_slice(digits, &mut hash).map(|()| Self(hash)).map_err(|_| "a fingerprint is 64 hex digits")
    }
}

/// A port's certificate and key.
pub struct Certificate {
    /// The certificate, in DER.
    pub der: Vec<u8>,
    /// Its key, in PKCS #8.
    pub key: Zeroizing<Vec<u8>>,
}

impl Certificate {
    /// A new one.
    pub fn generate() -> Self {
        let (der, key) = tls::self_signed(SERVER_NAME);
        Self { der, key }
    }

    /// What clients pin.
    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.der)
    }

    /// Whether the key is the certificate's.
    pub fn is_sound(&self) -> bool {
        self.server_config().is_ok()
    }

    pub(super) fn server_config(&self) -> io::Result<quinn::ServerConfig> {
        let mut config = tls::server(PROVIDER.clone(), &self.der, &self.key).map_err(io::Error::other)?;
        config.alpn_protocols = vec![ALPN.to_vec()];
        Ok(quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(config).map_err(io::Error::other)?)))
    }
}

/// The handshake proves that the server holds its certificate's key. Which certificate that is, the dialer checks
/// afterwards, before it sends anything.
pub(super) fn client_config() -> io::Result<quinn::ClientConfig> {
    let mut config = tls::client(PROVIDER.clone(), Signature::Checked);
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok(quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(config).map_err(io::Error::other)?)))
}
