//! TLS, for two uses: the wrapper that QUIC insists on, and the way through a `wss` proxy.
//!
//! Neither says who a peer is. That comes from the handshake inside, which also keeps every record secret from
//! whoever ends the TLS.

use std::sync::{Arc, LazyLock};

use animesh_guard::tls::{self, Signature};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self as provider, cipher_suite, kx_group};
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

const ALPN: &[u8] = b"animica/1";
/// The name in our certificate and in the ClientHello. It means nothing.
pub(super) const SERVER_NAME: &str = "animica";

/// AES-128 comes first because the records inside are sealed already, so the cheapest cipher will do.
static QUIC_CRYPTO: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    Arc::new(CryptoProvider {
        kx_groups: vec![kx_group::X25519MLKEM768, kx_group::X25519],
        cipher_suites: vec![
            cipher_suite::TLS13_AES_128_GCM_SHA256,
            cipher_suite::TLS13_AES_256_GCM_SHA384,
            cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
        ],
        ..provider::default_provider()
    })
});

/// A QUIC listener's side, with a fresh self-signed certificate. It issues no tickets, so there is no 0-RTT.
pub(super) fn quic_server() -> ServerConfig {
    let (certificate, key) = tls::self_signed(SERVER_NAME);
    let mut config = tls::server(QUIC_CRYPTO.clone(), &certificate, &key).expect("the key is the certificate's");
    config.alpn_protocols = vec![ALPN.to_vec()];
    config
}

/// A QUIC dialer's side. A signature by a key that nobody vouches for proves nothing, so it is not checked.
pub(crate) fn quic_client() -> ClientConfig {
    let mut config = tls::client(QUIC_CRYPTO.clone(), Signature::Ignored);
    config.alpn_protocols = vec![ALPN.to_vec()];
    config
}

/// A `wss` dialer's side, which checks the proxy's certificate as a browser would. This reads the system's store.
pub(crate) fn web_client(extra_roots: &[Vec<u8>]) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.add_parsable_certificates(extra_roots.iter().map(|der| CertificateDer::from(&der[..])));
    ClientConfig::builder_with_provider(Arc::new(provider::default_provider()))
        .with_safe_default_protocol_versions()
        .expect("the default provider has the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth()
}
