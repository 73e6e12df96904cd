//! A key under a passphrase: Argon2id stretches the passphrase, and ChaCha20-Poly1305 seals the secret to its address.
//!
//! A checksum that needs no passphrase covers every field, so a damaged file is never taken for a wrong passphrase. No
//! file can ask for more work than the bounds here allow.

use animesh_handshake::SecretKey;
use animesh_wire::{Address, Hash, SigAlg, parse_hex, to_hex};
use argon2::{Algorithm, Argon2, Params, Version};
use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::passphrase::Passphrase;

const KDF: &str = "argon2id";
const CIPHER: &str = "chacha20-poly1305";
const SALT_LEN: usize = 16;
/// RFC 9106's choice for machines with little memory.
const COST: Cost = Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 };
/// Later versions may ask for more, but no file may exhaust the machine.
const MAX_COST: Cost = Cost { memory_kib: 1 << 20, passes: 16, lanes: 16 };

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Cost {
    #[serde(rename = "memoryKiB")]
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

/// The `encrypted` part of a key file, not yet checked.
#[derive(Serialize, Deserialize)]
pub(crate) struct Fields {
    kdf: String,
    #[serde(flatten)]
    cost: Cost,
    salt: String,
    cipher: String,
    nonce: String,
    ciphertext: String,
    checksum: String,
}

/// An encrypted key whose checksum is right and whose cost is within bounds.
pub struct Sealed {
    pub(crate) algorithm: SigAlg,
    pub(crate) address: Address,
    cost: Cost,
    salt: [u8; SALT_LEN],
    nonce: [u8; NONCE_LEN],
    ciphertext: Vec<u8>,
}

/// Why fields are not a [`Sealed`].
pub(crate) enum Invalid {
    Damaged,
    TooCostly,
}

impl Sealed {
    pub(crate) fn new(key: &SecretKey, passphrase: &Passphrase) -> Result<Self> {
        let (algorithm, address, salt, nonce) = (key.alg(), key.address(), rand::random(), rand::random());
        let mut sealed = Self { algorithm, address, cost: COST, salt, nonce, ciphertext: Vec::new() };
        let mut buffer = Zeroizing::new(Vec::with_capacity(key.secret().len() + CHACHA20_POLY1305.tag_len()));
        buffer.extend(key.secret());
        let (nonce, cipher) = (Nonce::from(&nonce), sealed.cipher(&passphrase.normal)?);
        cipher.seal_in_place_append_tag(nonce, Aad::from(address.0), &mut *buffer).expect("a key is short");
        sealed.ciphertext = buffer.to_vec();
        Ok(sealed)
    }

    /// The key, or `None` if that is not its passphrase.
    pub fn open(&self, passphrase: &Passphrase) -> Result<Option<SecretKey>> {
        for form in std::iter::once(&passphrase.normal).chain(&passphrase.legacy) {
            let (mut buffer, nonce) = (Zeroizing::new(self.ciphertext.clone()), Nonce::from(&self.nonce));
            if let Ok(secret) = self.cipher(form)?.open_in_place(nonce, Aad::from(self.address.0), &mut buffer) {
                let (origin, why) = (format!("the key of {}", self.address), "its secret is not that of its address");
                return key_of(self.address, self.algorithm, secret).map(Some).ok_or(Error::Damaged { origin, why });
            }
        }
        Ok(None)
    }

    fn cipher(&self, passphrase: &str) -> Result<LessSafeKey> {
        let (Cost { memory_kib, passes, lanes }, mut key) = (self.cost, Zeroizing::new([0; 32]));
        Params::new(memory_kib, passes, lanes, None)
            .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
            .and_then(|argon2| argon2.hash_password_into(passphrase.as_bytes(), &self.salt, &mut *key))
            .map_err(|why| Error::Kdf { memory_kib, why })?;
        Ok(LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &*key).expect("the key has the cipher's length")))
    }

    fn checksum(&self) -> Hash {
        let cost = [self.cost.memory_kib, self.cost.passes, self.cost.lanes].map(u32::to_be_bytes);
        Hash::of(&[&self.address.0[..], cost.as_flattened(), &self.salt, &self.nonce, &self.ciphertext].concat())
    }

    pub(crate) fn to_fields(&self) -> Fields {
        Fields {
            kdf: KDF.into(),
            cost: self.cost,
            salt: to_hex(&self.salt),
            cipher: CIPHER.into(),
            nonce: to_hex(&self.nonce),
            ciphertext: to_hex(&self.ciphertext),
            checksum: self.checksum().to_string(),
        }
    }

    pub(crate) fn from_fields(algorithm: SigAlg, address: Address, fields: &Fields) -> Result<Self, Invalid> {
        let read = || {
            let [salt, nonce, ciphertext] =
                [&fields.salt, &fields.nonce, &fields.ciphertext].map(|it| parse_hex(it).ok());
            let (salt, nonce) = (salt?.try_into().ok()?, nonce?.try_into().ok()?);
            Some(Self { algorithm, address, cost: fields.cost, salt, nonce, ciphertext: ciphertext? })
        };
        // An address starts with the number of its algorithm.
        let is_ours = fields.kdf == KDF && fields.cipher == CIPHER && address.0.starts_with(&algorithm.0.to_be_bytes());
        let sealed =
            read().filter(|it| is_ours && fields.checksum.parse() == Ok(it.checksum())).ok_or(Invalid::Damaged)?;
        let Cost { memory_kib, passes, lanes } = sealed.cost;
        if memory_kib > MAX_COST.memory_kib || passes > MAX_COST.passes || lanes > MAX_COST.lanes {
            return Err(Invalid::TooCostly);
        }
        Params::new(memory_kib, passes, lanes, None).map(|_| sealed).map_err(|_| Invalid::Damaged)
    }
}

/// The key with this secret, if it is that of `address`.
pub(crate) fn key_of(address: Address, algorithm: SigAlg, secret: &[u8]) -> Option<SecretKey> {
    SecretKey::from_secret(algorithm, secret).ok().filter(|key| key.address() == address)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed() -> (Sealed, Passphrase) {
        let passphrase = Passphrase::new("correct horse");
        (Sealed::new(&animesh_chain::dev_key(0), &passphrase).unwrap(), passphrase)
    }

    #[test]
    fn a_cost_out_of_bounds_is_refused_even_with_a_right_checksum() {
        let (mut sealed, _) = sealed();
        let mut read = |cost| {
            sealed.cost = cost;
            Sealed::from_fields(sealed.algorithm, sealed.address, &sealed.to_fields())
        };
        assert!(read(MAX_COST).is_ok());
        for cost in
            [Cost { memory_kib: u32::MAX, ..COST }, Cost { passes: 17, ..COST }, Cost { lanes: u32::MAX, ..COST }]
        {
            assert!(matches!(read(cost), Err(Invalid::TooCostly)));
        }
        for cost in [Cost { memory_kib: 1, ..COST }, Cost { passes: 0, ..COST }, Cost { lanes: 0, ..COST }] {
            assert!(matches!(read(cost), Err(Invalid::Damaged)));
        }
    }

    #[test]
    fn a_secret_opens_only_under_its_own_address() {
        let (mut sealed, passphrase) = sealed();
        assert_eq!(sealed.open(&passphrase).unwrap().unwrap().secret(), animesh_chain::dev_key(0).secret());
        sealed.address = animesh_chain::dev_key(1).address();
        assert!(sealed.open(&passphrase).unwrap().is_none());
    }
}
