//! TLS, for two uses: the wrapper that QUIC insists on, and the way through a `wss` proxy.
//!
//! Neither says who a peer is. That comes from the handshake inside, which also keeps every record secret from
//! whoever ends the TLS.

use std::sync::{Arc, LazyLock};

use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self as provider, cipher_suite, kx_group};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::version::TLS13;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig, SignatureScheme};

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
    // P-256 is the one curve that every TLS 1.3 stack must have, and it signs faster than rcgen's default.
    let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).expect("the system has randomness");
    let certificate = CertificateParams::new([SERVER_NAME.to_owned()]).and_then(|params| params.self_signed(&key));
    let certificate = certificate.expect("the name is a valid one");
    let mut config = ServerConfig::builder_with_provider(QUIC_CRYPTO.clone())
        .with_protocol_versions(&[&TLS13])
        .expect("the suites are TLS 1.3's")
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], PrivatePkcs8KeyDer::from(key.serialize_der()).into())
        .expect("the key is the certificate's");
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.send_tls13_tickets = 0;
    config
}

/// A QUIC dialer's side.
pub(crate) fn quic_client() -> ClientConfig {
    let mut config = ClientConfig::builder_with_provider(QUIC_CRYPTO.clone())
        .with_protocol_versions(&[&TLS13])
        .expect("the suites are TLS 1.3's")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(AnyCertificate))
        .with_no_client_auth();
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.resumption = rustls::client::Resumption::disabled();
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

/// Accepts every certificate. A signature by a key that nobody vouches for proves nothing, so it is not checked either.
#[derive(Debug)]
struct AnyCertificate;

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        QUIC_CRYPTO.signature_verification_algorithms.supported_schemes()
    }
}
