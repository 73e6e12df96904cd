//! Sealed records: `u32 length ‖ AEAD(frame)`.
//!
//! Each stream and direction has its own key, which changes every 2²⁰ records. A record opens only at its own position
//! in its own stream, so none can be changed, replayed, reordered or moved. The caller must make at most one
//! [`Sealer`] for a stream id, or nonces repeat.

use std::fmt;

use animesh_wire::Hash;
use aws_lc_rs::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use hkdf::SimpleHkdf;
use sha3::Sha3_256;
use zeroize::Zeroizing;

use crate::kem::scrubbed;

/// Bytes in the length that starts a record or a handshake message.
pub const LENGTH_PREFIX: usize = 4;
/// The bytes that a record adds to its frame.
pub const RECORD_OVERHEAD: usize = LENGTH_PREFIX + TAG_LEN;

const TAG_LEN: usize = 16;
const KEY_LEN: usize = 32;
const IV_LEN: usize = 12;
/// A key seals two to the power of this many records.
const GENERATION_BITS: u32 = 20;

/// Which end of a connection we are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Dialer,
    Listener,
}

impl Role {
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Dialer => Self::Listener,
            Self::Listener => Self::Dialer,
        }
    }
}

/// A record cipher.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aead {
    /// The one that every node has.
    ChaCha20Poly1305,
    /// Several times faster on a CPU with AES instructions.
    Aes256Gcm,
}

impl Aead {
    /// Both ciphers, the faster on this CPU first.
    pub fn preferred() -> &'static [Self] {
        if has_aes_instructions() {
            &[Self::Aes256Gcm, Self::ChaCha20Poly1305]
        } else {
            &[Self::ChaCha20Poly1305, Self::Aes256Gcm]
        }
    }

    /// Its name in the handshake.
    pub fn name(self) -> &'static str {
        match self {
            Self::ChaCha20Poly1305 => "chacha20-poly1305",
            Self::Aes256Gcm => "aes-256-gcm",
        }
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Self::preferred().iter().copied().find(|aead| aead.name() == name)
    }
}

fn has_aes_instructions() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    return false;
}

/// The secret from which all of a connection's record keys come. It is zeroed when dropped.
#[derive(Clone)]
pub struct Keys {
    pub(crate) role: Role,
    pub(crate) aead: Aead,
    /// Boxed, so that moving the keys leaves no copy behind.
    pub(crate) prk: Box<Zeroizing<[u8; 32]>>,
}

impl Keys {
    pub(crate) fn derive(role: Role, aead: Aead, transcript: &Hash, kem: &[u8], dh: &[u8]) -> Self {
        scrubbed(|| {
            let (prk, _) = SimpleHkdf::<Sha3_256>::extract(Some(&transcript.0), &Zeroizing::new([kem, dh].concat()));
            Self { role, aead, prk: Box::new(Zeroizing::new(prk.into())) }
        })
    }

    /// The cipher that was agreed.
    pub fn aead(&self) -> Aead {
        self.aead
    }

    /// Seals what we send on `stream`.
    pub fn sealer(&self, stream: u16) -> Sealer {
        Sealer(Schedule::new(self, self.role, stream))
    }

    /// Opens what the peer sends on `stream`.
    pub fn opener(&self, stream: u16) -> Opener {
        Opener(Schedule::new(self, self.role.other(), stream))
    }

    pub(crate) fn expand(&self, sender: Role, stream: u32, generation: u32) -> Zeroizing<[u8; KEY_LEN + IV_LEN]> {
        let label = match sender {
            Role::Dialer => b"animica/1 i2r",
            Role::Listener => b"animica/1 r2i",
        };
        let mut secret = Zeroizing::new([0; KEY_LEN + IV_LEN]);
        SimpleHkdf::<Sha3_256>::from_prk(&self.prk[..])
            .expect("the key has the hash's length")
            .expand_multi_info(&[label, &stream.to_be_bytes(), &generation.to_be_bytes()], &mut secret[..])
            .expect("44 bytes are few enough");
        secret
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Keys({})", self.aead.name())
    }
}

/// The keys and nonces of one stream in one direction.
pub(crate) struct Schedule {
    keys: Keys,
    sender: Role,
    stream: u32,
    /// Records so far.
    pub(crate) count: u64,
    current: Option<Generation>,
}

struct Generation {
    number: u32,
    key: LessSafeKey,
    iv: Zeroizing<[u8; IV_LEN]>,
}

impl Schedule {
    fn new(keys: &Keys, sender: Role, stream: u16) -> Self {
        Self { keys: keys.clone(), sender, stream: stream.into(), count: 0, current: None }
    }

    /// The next record's key and nonce.
    fn advance(&mut self) -> (&LessSafeKey, Nonce) {
        let number = (self.count >> GENERATION_BITS) as u32;
        self.count += 1;
        let current = self.current.take().filter(|current| current.number == number);
        let current = current.unwrap_or_else(|| scrubbed(|| self.generation(number)));
        let current = self.current.insert(current);
        let position = (u128::from(self.stream) << 64 | u128::from(self.count)).to_be_bytes();
        let nonce = std::array::from_fn(|i| current.iv[i] ^ position[position.len() - IV_LEN + i]);
        (&current.key, Nonce::assume_unique_for_key(nonce))
    }

    fn generation(&self, number: u32) -> Generation {
        let secret = self.keys.expand(self.sender, self.stream, number);
        let algorithm = match self.keys.aead {
            Aead::ChaCha20Poly1305 => &CHACHA20_POLY1305,
            Aead::Aes256Gcm => &AES_256_GCM,
        };
        let key = UnboundKey::new(algorithm, &secret[..KEY_LEN]).expect("both ciphers take 32 bytes");
        let iv = Zeroizing::new(std::array::from_fn(|i| secret[KEY_LEN + i]));
        Generation { number, key: LessSafeKey::new(key), iv }
    }
}

/// Seals one stream's records, in order.
pub struct Sealer(pub(crate) Schedule);

impl Sealer {
    /// Appends to `out` the record of the frame that `parts` make up.
    pub fn seal(&mut self, parts: &[&[u8]], out: &mut Vec<u8>) {
        let frame_len: usize = parts.iter().map(|part| part.len()).sum();
        let prefix = ((frame_len + TAG_LEN) as u32).to_be_bytes();
        out.reserve(frame_len + RECORD_OVERHEAD);
        out.extend_from_slice(&prefix);
        let start = out.len();
        parts.iter().for_each(|part| out.extend_from_slice(part));
        let (key, nonce) = self.0.advance();
        let tag = key.seal_in_place_separate_tag(nonce, Aad::from(prefix), &mut out[start..]);
        out.extend_from_slice(tag.expect("a frame is far below the cipher's limit").as_ref());
    }
}

/// A record was changed on its way, or is not the next of its stream. The connection cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a record failed to open")]
pub struct OpenError;

/// Opens one stream's records, in order.
pub struct Opener(pub(crate) Schedule);

impl Opener {
    /// Opens `record`, which includes its length prefix, in place, and returns its frame.
    pub fn open<'a>(&mut self, record: &'a mut [u8]) -> Result<&'a [u8], OpenError> {
        let (prefix, sealed) = record.split_first_chunk_mut::<LENGTH_PREFIX>().ok_or(OpenError)?;
        let (key, nonce) = self.0.advance();
        Ok(key.open_in_place(nonce, Aad::from(*prefix), sealed).map_err(|_| OpenError)?)
    }
}
