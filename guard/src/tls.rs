//! TLS 1.3 with self-signed certificates, for protocols that prove who is there by other means.
//!
//! No session is resumed, so there is no 0-RTT and nothing links one connection to the next.

use std::sync::Arc;

use rcgen::{CertificateParams, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::version::TLS13;
use rustls::{ClientConfig, DigitallySignedStruct, Error, PeerIncompatible, ServerConfig, SignatureScheme};
use zeroize::Zeroizing;

/// A new certificate for the ASCII host `name`, in DER, and its key in PKCS #8.
pub fn self_signed(name: &'static str) -> (Vec<u8>, Zeroizing<Vec<u8>>) {
    // P-256 is the one curve that every TLS 1.3 stack must have.
    let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).expect("the system has randomness");
    let certificate = CertificateParams::new([name.to_owned()]).and_then(|params| params.self_signed(&key));
    (certificate.expect("the name is ASCII").der().to_vec(), Zeroizing::new(key.serialize_der()))
}

/// A server's side. It fails if `key` is not the certificate's.
pub fn server(provider: Arc<CryptoProvider>, certificate: &[u8], key: &[u8]) -> Result<ServerConfig, Error> {
    let builder = ServerConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13])?;
    let (chain, key) = (vec![certificate.to_vec().into()], PrivatePkcs8KeyDer::from(key.to_vec()).into());
    let mut config = builder.with_no_client_auth().with_single_cert(chain, key)?;
    config.send_tls13_tickets = 0;
    Ok(config)
}

/// What a client does with the server's signature of the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signature {
    /// It is checked, so the server holds its certificate's key. A certificate that is pinned or compared needs this.
    Checked,
    /// It is not checked, where the certificate is never looked at.
    Ignored,
}

/// A client's side, which accepts any certificate. `provider` must have a TLS 1.3 suite.
pub fn client(provider: Arc<CryptoProvider>, signature: Signature) -> ClientConfig {
    let verifier = Arc::new(AnyCertificate { algorithms: provider.signature_verification_algorithms, signature });
    let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13]);
    let builder = builder.expect("the provider has TLS 1.3").dangerous();
    let mut config = builder.with_custom_certificate_verifier(verifier).with_no_client_auth();
    config.resumption = Resumption::disabled();
    config
}

#[derive(Debug)]
struct AnyCertificate {
    algorithms: WebPkiSupportedAlgorithms,
    signature: Signature,
}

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
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.signature {
            Signature::Checked => verify_tls13_signature(message, certificate, signed, &self.algorithms),
            Signature::Ignored => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rustls::crypto::aws_lc_rs::default_provider;
    use rustls::sign::{CertifiedKey, SingleCertAndKey};
    use rustls::{ClientConnection, Connection, ServerConnection};

    use super::*;

    fn handshake(server: ServerConfig, signature: Signature) -> Result<(), Error> {
        let client = Arc::new(client(default_provider().into(), signature));
        let mut from = Connection::from(ClientConnection::new(client, "other".try_into().unwrap())?);
        let mut to = Connection::from(ServerConnection::new(server.into())?);
        while from.is_handshaking() || to.is_handshaking() {
            let mut flight = Vec::new();
            from.write_tls(&mut flight).unwrap();
            let mut unread = &flight[..];
            while !unread.is_empty() {
                to.read_tls(&mut unread).unwrap();
                to.process_new_packets()?;
            }
            std::mem::swap(&mut from, &mut to);
        }
        Ok(())
    }

    #[test]
    fn only_the_check_finds_a_server_that_shows_anothers_certificate() {
        let (provider, (ours, key), (theirs, _)) = (Arc::new(default_provider()), self_signed("a"), self_signed("b"));
        assert!(server(provider.clone(), &theirs, &key).is_err());
        let mut config = server(provider.clone(), &ours, &key).unwrap();
        assert_eq!(handshake(config.clone(), Signature::Checked), Ok(()));

        let key = provider.key_provider.load_private_key(PrivatePkcs8KeyDer::from(key.to_vec()).into()).unwrap();
        config.cert_resolver = Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![theirs.into()], key)));
        assert!(handshake(config.clone(), Signature::Checked).is_err());
        assert_eq!(handshake(config, Signature::Ignored), Ok(()));
    }
}
