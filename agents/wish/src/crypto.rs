//! X25519, AES-256-GCM and SHA-256 from aws-lc, which TLS brings anyway, in the shapes that `snow` asks for.
//!
//! aws-lc zeroes a key when it is dropped, and refuses a key agreement that comes out as zero.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use aws_lc_rs::digest::{Context, SHA256};
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::types::{Cipher, Dh, Hash, Random};
use zeroize::Zeroizing;

use crate::key::PublicKey;
use crate::message::TAG;

/// An X25519 key pair.
pub(crate) struct Secret {
    private: PrivateKey,
    pub public: PublicKey,
}

impl Secret {
    pub fn generate() -> Self {
        Self::of(PrivateKey::generate(&X25519).expect("the system has randomness"))
    }

    pub fn from_bytes(bytes: &[u8; 32]) -> Self {
        Self::of(PrivateKey::from_private_key(&X25519, bytes).expect("any 32 bytes are an X25519 key"))
    }

    fn of(private: PrivateKey) -> Self {
        let public = private.compute_public_key().ok().and_then(|public| public.as_ref().try_into().ok());
        Self { public: PublicKey(public.expect("an X25519 key has a public half")), private }
    }

    /// The secret that is shared with the holder of `theirs`, unless that key is a weak one.
    pub fn agree(&self, theirs: &[u8]) -> Option<Zeroizing<[u8; 32]>> {
        let keep = |shared: &[u8]| shared.try_into().map(Zeroizing::new).map_err(drop);
        agree(&self.private, UnparsedPublicKey::new(&X25519, theirs), (), keep).ok()
    }
}

pub(crate) fn aes_key(key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("AES-256 takes 32 bytes"))
}

/// The primitives of one handshake. It holds the static key ready, so that the bytes given to `snow` are a stand-in.
pub(crate) struct Resolver(pub Arc<Secret>);

impl snow::resolvers::CryptoResolver for Resolver {
    fn resolve_rng(&self) -> Option<Box<dyn Random>> {
        Some(Box::new(SystemRandom))
    }

    fn resolve_dh(&self, _: &DHChoice) -> Option<Box<dyn Dh>> {
        Some(Box::new(Curve(self.0.clone())))
    }

    fn resolve_hash(&self, _: &HashChoice) -> Option<Box<dyn Hash>> {
        Some(Box::new(Sha256(Context::new(&SHA256))))
    }

    fn resolve_cipher(&self, _: &CipherChoice) -> Option<Box<dyn Cipher>> {
        Some(Box::new(AesGcm(None)))
    }
}

struct SystemRandom;

impl Random for SystemRandom {
    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), snow::Error> {
        aws_lc_rs::rand::fill(bytes).map_err(|_| snow::Error::Rng)
    }
}

/// The static key, until it is told to generate an ephemeral one.
struct Curve(Arc<Secret>);

impl Dh for Curve {
    fn name(&self) -> &'static str {
        "25519"
    }

    fn pub_len(&self) -> usize {
        32
    }

    fn priv_len(&self) -> usize {
        32
    }

    fn set(&mut self, _stand_in: &[u8]) {}

    fn generate(&mut self, _: &mut dyn Random) -> Result<(), snow::Error> {
        self.0 = Arc::new(Secret::generate());
        Ok(())
    }

    fn pubkey(&self) -> &[u8] {
        &self.0.public.0
    }

    /// Only `Builder::generate_keypair` asks for this, and we do not use it.
    fn privkey(&self) -> &[u8] {
        &[]
    }

    fn dh(&self, theirs: &[u8], out: &mut [u8]) -> Result<(), snow::Error> {
        out[..32].copy_from_slice(&*self.0.agree(&theirs[..32]).ok_or(snow::Error::Dh)?);
        Ok(())
    }
}

struct Sha256(Context);

impl Hash for Sha256 {
    fn name(&self) -> &'static str {
        "SHA256"
    }

    fn block_len(&self) -> usize {
        64
    }

    fn hash_len(&self) -> usize {
        32
    }

    fn reset(&mut self) {
        self.0 = Context::new(&SHA256);
    }

    fn input(&mut self, data: &[u8]) {
        self.0.update(data);
    }

    fn result(&mut self, out: &mut [u8]) {
        out[..32].copy_from_slice(self.0.clone().finish().as_ref());
    }
}

struct AesGcm(Option<LessSafeKey>);

fn noise_nonce(count: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&count.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Cipher for AesGcm {
    fn name(&self) -> &'static str {
        "AESGCM"
    }

    fn set(&mut self, key: &[u8; 32]) {
        self.0 = Some(aes_key(key));
    }

    fn encrypt(&self, nonce: u64, associated: &[u8], plain: &[u8], out: &mut [u8]) -> usize {
        let (key, (text, rest)) = (self.0.as_ref().expect("snow sets a key first"), out.split_at_mut(plain.len()));
        text.copy_from_slice(plain);
        let tag = key.seal_in_place_separate_tag(noise_nonce(nonce), Aad::from(associated), text);
        rest[..TAG].copy_from_slice(tag.expect("a Noise message is short enough for AES-GCM").as_ref());
        plain.len() + TAG
    }

    fn decrypt(&self, nonce: u64, associated: &[u8], sealed: &[u8], out: &mut [u8]) -> Result<usize, snow::Error> {
        let mut open = || {
            let (text, tag) = sealed.split_last_chunk::<TAG>()?;
            let (key, out) = (self.0.as_ref()?, out.get_mut(..text.len())?);
            key.open_separate_gather(noise_nonce(nonce), Aad::from(associated), text, tag, out).ok()?;
            Some(text.len())
        };
        open().ok_or(snow::Error::Decrypt)
    }
}
