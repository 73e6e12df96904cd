//! ML-DSA-65 (FIPS 204, pure, empty context) from AWS-LC, which picks its vector code at run time.

use aws_lc_rs::signature::{KeyPair, ML_DSA_65, ML_DSA_65_SIGNING, ParsedPublicKey, PqdsaKeyPair};
use zeroize::Zeroizing;

use super::{Scheme, Sign, Verify};

const SEED_LEN: usize = 32;
const PUBLIC_KEY_LEN: usize = 1952;

pub(super) const SCHEME: Scheme = Scheme {
    generate: || {
        let mut seed = Zeroizing::new(vec![0; SEED_LEN]);
        aws_lc_rs::rand::fill(&mut seed).expect("the system has randomness");
        seed
    },
    signer: |seed| Some(Box::new(PqdsaKeyPair::from_seed(&ML_DSA_65_SIGNING, seed).ok()?)),
    // The library would also read a key wrapped in DER, which would give one key two addresses.
    verifier: |key| match key.len() {
        PUBLIC_KEY_LEN => Some(Box::new(ParsedPublicKey::new(&ML_DSA_65, key).ok()?)),
        _ => None,
    },
};

impl Sign for PqdsaKeyPair {
    fn public_key(&self) -> Vec<u8> {
        KeyPair::public_key(self).as_ref().to_vec()
    }

    fn sign(&self, message: &[u8]) -> Vec<u8> {
        let mut signature = vec![0; ML_DSA_65_SIGNING.signature_len()];
        PqdsaKeyPair::sign(self, message, &mut signature).expect("the buffer has a signature's length");
        signature
    }
}

impl Verify for ParsedPublicKey {
    fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.verify_sig(message, signature).is_ok()
    }
}
