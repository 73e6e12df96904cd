//! The two key agreements, Kyber768 and X25519. A connection stays secret as long as either holds.

use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey, X25519};
use pqcrypto_kyber::kyber768;
use pqcrypto_traits::kem::{Ciphertext as _, PublicKey as _, SecretKey as _, SharedSecret as _};
use zeroize::Zeroizing;

use crate::HandshakeError;

/// What one agreement yields.
pub(crate) type Shared = Zeroizing<Vec<u8>>;

/// A Kyber768 secret key, for one connection.
pub(crate) struct KemSecret(pub(crate) Zeroizing<Vec<u8>>);

impl KemSecret {
    /// A fresh secret and its public key.
    pub(crate) fn generate() -> (Self, Vec<u8>) {
        scrubbed(|| {
            let (public, secret) = kyber768::keypair();
            (Self(Zeroizing::new(secret.as_bytes().to_vec())), public.as_bytes().to_vec())
        })
    }

    pub(crate) fn decapsulate(&self, ciphertext: &[u8]) -> Result<Shared, HandshakeError> {
        let ciphertext = kyber768::Ciphertext::from_bytes(ciphertext).map_err(|_| HandshakeError::Kem)?;
        scrubbed(|| {
            let secret = kyber768::SecretKey::from_bytes(&self.0).map_err(|_| HandshakeError::Kem)?;
            Ok(Zeroizing::new(kyber768::decapsulate(&ciphertext, &secret).as_bytes().to_vec()))
        })
    }
}

/// A fresh secret, and the ciphertext that gives it to the owner of `public`.
pub(crate) fn encapsulate(public: &[u8]) -> Result<(Shared, Vec<u8>), HandshakeError> {
    let public = kyber768::PublicKey::from_bytes(public).map_err(|_| HandshakeError::Kem)?;
    Ok(scrubbed(|| {
        let (shared, ciphertext) = kyber768::encapsulate(&public);
        (Zeroizing::new(shared.as_bytes().to_vec()), ciphertext.as_bytes().to_vec())
    }))
}

/// An X25519 secret key, for one connection. AWS-LC zeroes it.
pub(crate) struct DhSecret(pub(crate) PrivateKey);

impl DhSecret {
    pub(crate) fn generate() -> Self {
        Self(PrivateKey::generate(&X25519).expect("the system has randomness"))
    }

    pub(crate) fn public_key(&self) -> [u8; 32] {
        let public = self.0.compute_public_key().expect("every X25519 secret has a public key");
        public.as_ref().try_into().expect("an X25519 key has 32 bytes")
    }

    /// The library refuses a key of small order, whose result would be all zero.
    pub(crate) fn agree(&self, public: &[u8; 32]) -> Result<Shared, HandshakeError> {
        scrubbed(|| {
            let public = UnparsedPublicKey::new(&X25519, public);
            agreement::agree(&self.0, public, HandshakeError::ZeroDh, |shared| Ok(Zeroizing::new(shared.to_vec())))
        })
    }
}

/// Runs `work`, then overwrites the stack that it used: the Kyber and HKDF libraries leave copies of secrets there.
pub(crate) fn scrubbed<T>(work: impl FnOnce() -> T) -> T {
    /// Kyber768's decapsulation, the deepest of them, uses about 24 KiB.
    const DEPTH: usize = 32 * 1024;

    #[inline(never)]
    fn below<T>(work: impl FnOnce() -> T) -> T {
        work()
    }

    let result = below(work);
    zeroize::zeroize_stack::<DEPTH>();
    result
}
