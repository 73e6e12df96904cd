//! Dilithium3 from `pqcrypto-dilithium`, whose signatures no other library verifies.
//!
//! Our copy of the secret is zeroed. The library takes it by a type that is not, so one lives on the stack while signing.

use pqcrypto_dilithium::dilithium3 as scheme;
use pqcrypto_traits::sign::{DetachedSignature, PublicKey, SecretKey};
use zeroize::Zeroizing;

use super::{Scheme, Sign, Verify};

/// The secret key and then the public key, since the library cannot derive the second from the first.
struct Pair(Zeroizing<Vec<u8>>);

pub(super) const SCHEME: Scheme = Scheme {
    generate: || {
        let (public, secret) = scheme::keypair();
        Zeroizing::new([secret.as_bytes(), public.as_bytes()].concat())
    },
    signer: |pair| {
        let fits = pair.len() == scheme::secret_key_bytes() + scheme::public_key_bytes();
        fits.then(|| Box::new(Pair(Zeroizing::new(pair.to_vec()))) as _)
    },
    verifier: |key| Some(Box::new(scheme::PublicKey::from_bytes(key).ok()?)),
};

impl Sign for Pair {
    fn public_key(&self) -> Vec<u8> {
        self.0[scheme::secret_key_bytes()..].to_vec()
    }

    fn sign(&self, message: &[u8]) -> Vec<u8> {
        let secret = SecretKey::from_bytes(&self.0[..scheme::secret_key_bytes()]).expect("the length was checked");
        scheme::detached_sign(message, &secret).as_bytes().to_vec()
    }
}

impl Verify for scheme::PublicKey {
    fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        signature.len() == scheme::signature_bytes()
            && DetachedSignature::from_bytes(signature)
                .is_ok_and(|signature| scheme::verify_detached_signature(&signature, message, self).is_ok())
    }
}
