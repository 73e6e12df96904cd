//! Keys and signatures, the same for nodes and for accounts.
//!
//! - ML-DSA-65 (FIPS 204, pure, empty context) comes from AWS-LC, which picks its vector code at run time.
//! - SLH-DSA-SHAKE-128s (FIPS 205, pure, empty context) comes from `fips205`.
//! - Dilithium3 comes from `pqcrypto-dilithium`, whose signatures no other library verifies. It takes the secret by a
//!   type that is not zeroed, so a copy lives on the stack while signing.

use std::fmt;

use animesh_wire::cbor::{self, Map};
use animesh_wire::{Address, Hash, NodeId, SigAlg, Tx, TxFields};
use aws_lc_rs::signature::{KeyPair as _, ML_DSA_65, ML_DSA_65_SIGNING, ParsedPublicKey, PqdsaKeyPair};
use fips205::slh_dsa_shake_128s as sphincs;
use fips205::traits::{SerDes as _, Signer as _, Verifier as _};
use pqcrypto_dilithium::dilithium3 as dilithium;
use pqcrypto_traits::sign::{DetachedSignature as _, PublicKey as _, SecretKey as _};
use zeroize::Zeroizing;

/// The id of Kyber768 in an algorithm policy.
const KYBER768: u16 = 0x2001;
const ML_DSA_SEED_LEN: usize = 32;
const ML_DSA_PUBLIC_KEY_LEN: usize = 1952;

/// The hash that names a chain's allowed algorithms in HELLO.
pub fn alg_policy_root(allowed: &[SigAlg]) -> Hash {
    let mut allowed = allowed.to_vec();
    allowed.sort_unstable();
    allowed.dedup();
    Hash::of(&cbor::encode(&Map([("kem", &vec![KYBER768]), ("sig", &allowed)])))
}

/// Why bytes are not a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum KeyError {
    #[error("{0} is not a known signature algorithm")]
    UnknownAlgorithm(SigAlg),
    #[error("these bytes are not a {0} key")]
    Malformed(SigAlg),
}

enum Signer {
    MlDsa(PqdsaKeyPair),
    /// Boxed, so that moving the key leaves no copy behind.
    Sphincs(Box<sphincs::PrivateKey>),
    /// Signs with the stored secret.
    Dilithium,
}

/// A signing key. It is zeroed when dropped, and `Debug` shows only its node id.
pub struct SecretKey {
    alg: SigAlg,
    secret: Zeroizing<Vec<u8>>,
    signer: Signer,
    public_key: Vec<u8>,
    node_id: NodeId,
    address: Address,
}

impl SecretKey {
    /// A fresh key from the system's randomness.
    pub fn generate(alg: SigAlg) -> Result<Self, KeyError> {
        let secret = Zeroizing::new(match alg {
            SigAlg::ML_DSA_65 => {
                let mut seed = vec![0; ML_DSA_SEED_LEN];
                aws_lc_rs::rand::fill(&mut seed).expect("the system has randomness");
                seed
            }
            SigAlg::SPHINCS => {
                let (_, secret) = sphincs::try_keygen().expect("the system has randomness");
                Zeroizing::new(secret.into_bytes()).to_vec()
            }
            SigAlg::DILITHIUM3 => {
                // Both are stored, since the library cannot derive the public key from the secret.
                let (public, secret) = dilithium::keypair();
                [secret.as_bytes(), public.as_bytes()].concat()
            }
            _ => return Err(KeyError::UnknownAlgorithm(alg)),
        });
        Self::from_secret(alg, &secret)
    }

    /// The ML-DSA-65 key with this seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self::from_secret(SigAlg::ML_DSA_65, seed).expect("any 32 bytes are a seed")
    }

    /// The key whose [`SecretKey::secret`] this is.
    pub fn from_secret(alg: SigAlg, secret: &[u8]) -> Result<Self, KeyError> {
        let malformed = KeyError::Malformed(alg);
        let (public_key, signer) = match alg {
            SigAlg::ML_DSA_65 => {
                let pair = PqdsaKeyPair::from_seed(&ML_DSA_65_SIGNING, secret).or(Err(malformed))?;
                (pair.public_key().as_ref().to_vec(), Signer::MlDsa(pair))
            }
            SigAlg::SPHINCS => {
                let key = sphincs::PrivateKey::try_from_bytes(secret.try_into().or(Err(malformed))?);
                let key = Box::new(key.or(Err(malformed))?);
                (key.get_public_key().into_bytes().to_vec(), Signer::Sphincs(key))
            }
            SigAlg::DILITHIUM3 if secret.len() == dilithium::secret_key_bytes() + dilithium::public_key_bytes() => {
                (secret[dilithium::secret_key_bytes()..].to_vec(), Signer::Dilithium)
            }
            SigAlg::DILITHIUM3 => return Err(malformed),
            _ => return Err(KeyError::UnknownAlgorithm(alg)),
        };
        let (node_id, address) = (NodeId::of_key(alg, &public_key), Address::of_key(alg, &public_key));
        Ok(Self { alg, secret: Zeroizing::new(secret.to_vec()), signer, public_key, node_id, address })
    }

    /// The bytes to store: ML-DSA's seed, SLH-DSA's private key, or Dilithium's secret key and then its public key.
    pub fn secret(&self) -> &[u8] {
        &self.secret
    }

    /// The algorithm.
    pub fn alg(&self) -> SigAlg {
        self.alg
    }

    /// The public key, as it is sent.
    pub fn public_key(&self) -> &[u8] {
        &self.public_key
    }

    /// The id of a node with this key.
    pub fn node_id(&self) -> NodeId {
        self.node_id
    }

    /// The account that this key spends from.
    pub fn address(&self) -> Address {
        self.address
    }

    /// Whether signing takes about a second, and so must stay off an event loop.
    pub fn signs_slowly(&self) -> bool {
        self.alg == SigAlg::SPHINCS
    }

    /// Signs `message`.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        match &self.signer {
            Signer::MlDsa(pair) => {
                let mut signature = vec![0; ML_DSA_65_SIGNING.signature_len()];
                pair.sign(message, &mut signature).expect("the buffer has a signature's length");
                signature
            }
            Signer::Sphincs(key) => key.try_sign(message, &[], true).expect("the system has randomness").to_vec(),
            Signer::Dilithium => {
                let secret = dilithium::SecretKey::from_bytes(&self.secret[..dilithium::secret_key_bytes()]);
                dilithium::detached_sign(message, &secret.expect("the length was checked")).as_bytes().to_vec()
            }
        }
    }

    /// Signs a transaction.
    pub fn sign_tx(&self, fields: TxFields) -> Tx {
        let signature = self.sign(&fields.signing_bytes());
        Tx::new(fields, self.alg, &self.public_key, &signature)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey({}, {:?})", self.alg, self.node_id)
    }
}

/// A public key in the form that its library verifies with. Keep it to check many signatures of one sender.
pub struct PublicKey(Verifier);

enum Verifier {
    MlDsa(ParsedPublicKey),
    Sphincs(sphincs::PublicKey),
    Dilithium(Box<dilithium::PublicKey>),
}

impl PublicKey {
    /// Reads a public key as it is sent.
    pub fn parse(alg: SigAlg, bytes: &[u8]) -> Result<Self, KeyError> {
        let verifier = match alg {
            // The library would also read a key wrapped in DER, which would give one key two addresses.
            SigAlg::ML_DSA_65 if bytes.len() != ML_DSA_PUBLIC_KEY_LEN => None,
            SigAlg::ML_DSA_65 => ParsedPublicKey::new(&ML_DSA_65, bytes).ok().map(Verifier::MlDsa),
            SigAlg::SPHINCS => {
                let key = bytes.try_into().ok().and_then(|bytes| sphincs::PublicKey::try_from_bytes(bytes).ok());
                key.map(Verifier::Sphincs)
            }
            SigAlg::DILITHIUM3 => dilithium::PublicKey::from_bytes(bytes).ok().map(Box::new).map(Verifier::Dilithium),
            _ => return Err(KeyError::UnknownAlgorithm(alg)),
        };
        verifier.map(Self).ok_or(KeyError::Malformed(alg))
    }

    /// Whether `signature` is this key's, over `message`.
    #[must_use]
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        match &self.0 {
            Verifier::MlDsa(key) => key.verify_sig(message, signature).is_ok(),
            Verifier::Sphincs(key) => signature.try_into().is_ok_and(|signature| key.verify(message, signature, &[])),
            Verifier::Dilithium(key) => {
                signature.len() == dilithium::signature_bytes()
                    && dilithium::DetachedSignature::from_bytes(signature)
                        .is_ok_and(|signature| dilithium::verify_detached_signature(&signature, message, key).is_ok())
            }
        }
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PublicKey")
    }
}
