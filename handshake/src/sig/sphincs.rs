//! SLH-DSA-SHAKE-128s (FIPS 205, pure, empty context).

use fips205::slh_dsa_shake_128s::{PrivateKey, PublicKey, try_keygen};
use fips205::traits::{SerDes, Signer, Verifier};
use zeroize::Zeroizing;

use super::{Scheme, Sign, Verify};

pub(super) const SCHEME: Scheme = Scheme {
    generate: || {
        let (_, secret) = try_keygen().expect("the system has randomness");
        Zeroizing::new(Zeroizing::new(secret.into_bytes()).to_vec())
    },
    signer: |secret| Some(Box::new(PrivateKey::try_from_bytes(secret.try_into().ok()?).ok()?)),
    verifier: |key| Some(Box::new(PublicKey::try_from_bytes(key.try_into().ok()?).ok()?)),
};

impl Sign for PrivateKey {
    fn public_key(&self) -> Vec<u8> {
        self.get_public_key().into_bytes().to_vec()
    }

    fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.try_sign(message, &[], true).expect("the system has randomness").to_vec()
    }
}

impl Verify for PublicKey {
    fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        signature.try_into().is_ok_and(|signature| Verifier::verify(self, message, signature, &[]))
    }
}
