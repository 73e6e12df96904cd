//! Keys and signatures, the same for nodes and for accounts. Each algorithm's library is named in one file below.

mod dilithium;
mod ml_dsa;
mod sphincs;

use std::fmt;

use animesh_wire::cbor::{self, Map};
use animesh_wire::{Address, Hash, NodeId, SigAlg, Tx, TxFields};
use zeroize::Zeroizing;

/// The id of Kyber768 in an algorithm policy.
const KYBER768: u16 = 0x2001;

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

trait Sign: Send + Sync {
    fn public_key(&self) -> Vec<u8>;
    fn sign(&self, message: &[u8]) -> Vec<u8>;
}

trait Verify: Send + Sync {
    fn verify(&self, message: &[u8], signature: &[u8]) -> bool;
}

/// One algorithm, as the rest of this module sees it.
struct Scheme {
    /// Makes a secret in its stored form.
    generate: fn() -> Zeroizing<Vec<u8>>,
    signer: fn(&[u8]) -> Option<Box<dyn Sign>>,
    verifier: fn(&[u8]) -> Option<Box<dyn Verify>>,
}

impl Scheme {
    fn of(alg: SigAlg) -> Result<&'static Self, KeyError> {
        match alg {
            SigAlg::DILITHIUM3 => Ok(&dilithium::SCHEME),
            SigAlg::SPHINCS => Ok(&sphincs::SCHEME),
            SigAlg::ML_DSA_65 => Ok(&ml_dsa::SCHEME),
            _ => Err(KeyError::UnknownAlgorithm(alg)),
        }
    }
}

/// A signing key. It is zeroed when dropped, and `Debug` shows only its node id.
pub struct SecretKey {
    alg: SigAlg,
    secret: Zeroizing<Vec<u8>>,
    signer: Box<dyn Sign>,
    public_key: Vec<u8>,
    node_id: NodeId,
    address: Address,
}

impl SecretKey {
    /// A fresh key from the system's randomness.
    pub fn generate(alg: SigAlg) -> Result<Self, KeyError> {
        Self::from_secret(alg, &(Scheme::of(alg)?.generate)())
    }

    /// The ML-DSA-65 key with this seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self::from_secret(SigAlg::ML_DSA_65, seed).expect("any 32 bytes are a seed")
    }

    /// The key whose [`SecretKey::secret`] this is.
    pub fn from_secret(alg: SigAlg, secret: &[u8]) -> Result<Self, KeyError> {
        let signer = (Scheme::of(alg)?.signer)(secret).ok_or(KeyError::Malformed(alg))?;
        let public_key = signer.public_key();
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
        self.signer.sign(message)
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
pub struct PublicKey(Box<dyn Verify>);

impl PublicKey {
    /// Reads a public key as it is sent.
    pub fn parse(alg: SigAlg, bytes: &[u8]) -> Result<Self, KeyError> {
        (Scheme::of(alg)?.verifier)(bytes).map(Self).ok_or(KeyError::Malformed(alg))
    }

    /// Whether `signature` is this key's, over `message`.
    #[must_use]
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        self.0.verify(message, signature)
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PublicKey")
    }
}
