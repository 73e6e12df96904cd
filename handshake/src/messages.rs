//! The bytes of the four handshake messages. Each is a `u32` length and a CBOR map.

use std::borrow::Cow;

use animesh_wire::cbor::{self, ByteString, Encode, Field, Map, Value};
use animesh_wire::limits::MAX_HANDSHAKE_MESSAGE;
use animesh_wire::{DecodeError, Hello, SigAlg};

use crate::{Aead, HandshakeError, LENGTH_PREFIX};

const SUITE: &str = "animica-v1";
/// Cipher names that we read in M1. Two exist.
const MAX_AEAD_NAMES: usize = 64;

/// M1, from the dialer.
pub(crate) struct Offer<'a> {
    pub(crate) hello: Hello,
    /// Those that we know, in the dialer's order.
    pub(crate) aeads: Vec<Aead>,
    pub(crate) kem_public: Cow<'a, [u8]>,
    pub(crate) dh_public: [u8; 32],
}

impl<'a> Offer<'a> {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let names: Vec<_> = self.aeads.iter().map(|aead| aead.name()).collect();
        prefixed(&Map([
            ("suite", &SUITE),
            ("hello", &self.hello),
            ("aead", &names),
            ("kemPub", &ByteString(&self.kem_public)),
            ("dhPub", &ByteString(&self.dh_public)),
        ]))
    }

    pub(crate) fn read(message: &'a [u8]) -> Result<Self, HandshakeError> {
        let [suite, hello, aead, kem, dh] = body(message)?.fields(["suite", "hello", "aead", "kemPub", "dhPub"])?;
        check_suite(suite)?;
        let aeads = aead.list::<String>(MAX_AEAD_NAMES)?.iter().filter_map(|name| Aead::from_name(name)).collect();
        Ok(Self { hello: hello.get()?, aeads, kem_public: kem.get()?, dh_public: dh.get()? })
    }
}

/// M2, from the listener.
pub(crate) struct Answer<'a> {
    pub(crate) hello: Hello,
    pub(crate) aead: Aead,
    pub(crate) kem_ciphertext: Cow<'a, [u8]>,
    pub(crate) dh_public: [u8; 32],
}

impl<'a> Answer<'a> {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        prefixed(&Map([
            ("suite", &SUITE),
            ("hello", &self.hello),
            ("aead", &self.aead.name()),
            ("kemCt", &ByteString(&self.kem_ciphertext)),
            ("dhPub", &ByteString(&self.dh_public)),
        ]))
    }

    pub(crate) fn read(message: &'a [u8]) -> Result<Self, HandshakeError> {
        let [suite, hello, aead, kem, dh] = body(message)?.fields(["suite", "hello", "aead", "kemCt", "dhPub"])?;
        check_suite(suite)?;
        let aead = Aead::from_name(&aead.get::<String>()?).ok_or(HandshakeError::NoCommonAead)?;
        Ok(Self { hello: hello.get()?, aead, kem_ciphertext: kem.get()?, dh_public: dh.get()? })
    }
}

/// M3 and M4.
pub(crate) struct Proof<'a> {
    pub(crate) alg: SigAlg,
    pub(crate) public_key: Cow<'a, [u8]>,
    pub(crate) signature: Cow<'a, [u8]>,
}

impl<'a> Proof<'a> {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        prefixed(&Map([
            ("sigAlg", &self.alg),
            ("pubkey", &ByteString(&self.public_key)),
            ("signature", &ByteString(&self.signature)),
        ]))
    }

    pub(crate) fn read(message: &'a [u8]) -> Result<Self, HandshakeError> {
        let [alg, public_key, signature] = body(message)?.fields(["sigAlg", "pubkey", "signature"])?;
        Ok(Self { alg: alg.get()?, public_key: public_key.get()?, signature: signature.get()? })
    }
}

fn check_suite(suite: Field<'_>) -> Result<(), HandshakeError> {
    let suite = suite.printable()?;
    if suite == SUITE { Ok(()) } else { Err(HandshakeError::Suite(suite)) }
}

fn prefixed(map: &dyn Encode) -> Vec<u8> {
    let body = cbor::encode(map);
    [&(body.len() as u32).to_be_bytes()[..], &body].concat()
}

fn body(message: &[u8]) -> Result<Value<'_>, DecodeError> {
    let (prefix, body) = message.split_first_chunk::<LENGTH_PREFIX>().ok_or(DecodeError::Truncated)?;
    match u32::from_be_bytes(*prefix) as usize {
        expected if expected != body.len() => Err(DecodeError::Length { expected, found: body.len() }),
        found if found > MAX_HANDSHAKE_MESSAGE => {
            Err(DecodeError::TooLarge { what: "the message", found, limit: MAX_HANDSHAKE_MESSAGE })
        }
        _ => Value::parse(body),
    }
}
