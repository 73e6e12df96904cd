//! What a card has gained since 0.1.0, which refuses a card whose claims differ and ignores other keys.
//!
//! An extension is a CBOR map that the agent's ML-DSA key signs as bytes, so a field that we do not know is kept and
//! passed on. It holds no date and names no Ed25519 key, and so outlasts a rotation.

use animesh_wire::cbor::{self, ByteString, Decode, Encode, Map, Value, Writer};
use animesh_wire::{DecodeError, Hash, parse_hex, to_hex};
use bytes::Bytes;
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::XWing;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::limits::MAX_EXTENSION;

const DOMAIN: &[u8] = b"animesh/1 card extension";
const KEM_DOMAIN: &[u8] = b"animesh/1 agent kem";
/// Bytes of an X-Wing encapsulation.
const ENCAPSULATION: usize = 1120;

/// An extension as it was signed. One on a card has been checked against it.
#[derive(Clone)]
pub(crate) struct Extension {
    fields: Bytes,
    signature: Bytes,
}

impl Extension {
    /// That of the agent with this identity and ML-DSA seed.
    pub(crate) fn new(identity: Hash, seed: &[u8], sign: impl FnOnce(&[u8]) -> Vec<u8>) -> Self {
        let fields = cbor::encode(&Map([("kem", &ByteString(&kem_keys(seed).1.to_bytes()))]));
        Self { signature: sign(&signed_bytes(identity, &fields)).into(), fields: fields.into() }
    }

    /// `verify` takes a message and a signature.
    pub(crate) fn is_of(&self, identity: Hash, verify: impl FnOnce(&[u8], &[u8]) -> bool) -> bool {
        self.fields.len() <= MAX_EXTENSION && verify(&signed_bytes(identity, &self.fields), &self.signature)
    }

    pub(crate) fn kem_key(&self) -> Option<<XWing as Kem>::PublicKey> {
        let [kem] = Value::parse(&self.fields).ok()?.fields(["kem"]).ok()?;
        Deserializable::from_bytes(&kem.get::<Bytes>().ok()?).ok()
    }

    /// Encrypts `secret` to the agent by HPKE. `info` says what it is for.
    pub(crate) fn seal(&self, info: &[u8], secret: &[u8]) -> Option<Vec<u8>> {
        let seal = hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, XWing>;
        let (encapsulation, ciphertext) = seal(&OpModeS::Base, &self.kem_key()?, info, secret, &[]).ok()?;
        Some([&encapsulation.to_bytes()[..], &ciphertext].concat())
    }
}

/// Decrypts what [`Extension::seal`] made for the agent with this ML-DSA seed.
pub(crate) fn unseal(seed: &[u8], info: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (encapsulation, ciphertext) = sealed.split_at_checked(ENCAPSULATION)?;
    let (key, encapsulation) = (kem_keys(seed).0, Deserializable::from_bytes(encapsulation).ok()?);
    let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, XWing>;
    open(&OpModeR::Base, &key, &encapsulation, info, ciphertext, &[]).ok().map(Zeroizing::new)
}

fn signed_bytes(identity: Hash, fields: &[u8]) -> Vec<u8> {
    [DOMAIN, &identity.0, fields].concat()
}

/// The key follows from the agent's identity, so there is no other secret to keep, and any backup restores it.
fn kem_keys(seed: &[u8]) -> (<XWing as Kem>::PrivateKey, <XWing as Kem>::PublicKey) {
    XWing::derive_keypair(&Zeroizing::new([KEM_DOMAIN, seed].concat()))
}

impl Encode for Extension {
    fn encode(&self, out: &mut Writer) {
        out.map([("fields", &self.fields), ("sig", &self.signature)]);
    }
}

impl Decode<'_> for Extension {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [fields, signature] = value.fields(["fields", "sig"])?;
        Ok(Self { fields: fields.get()?, signature: signature.get()? })
    }
}

#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub(crate) struct ExtensionJson {
    fields: String,
    signature: String,
}

impl From<&Extension> for ExtensionJson {
    fn from(extension: &Extension) -> Self {
        Self { fields: to_hex(&extension.fields), signature: to_hex(&extension.signature) }
    }
}

impl ExtensionJson {
    pub(crate) fn parse(&self) -> Option<Extension> {
        let bytes = |text| parse_hex(text).map(Bytes::from).ok();
        Some(Extension { fields: bytes(&self.fields)?, signature: bytes(&self.signature)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::card::{AgentKey, Card, ExtendedCard};

    #[test]
    fn a_later_field_is_kept_and_the_key_beside_it_outlasts_a_rotation() {
        let agent = AgentKey::from_seeds("alice", Vec::new(), &[1; 32], &[2; 32], 1).unwrap();
        let fields =
            cbor::encode(&Map([("kem", &ByteString(&kem_keys(agent.ml_dsa_seed()).1.to_bytes())), ("later", &7_u8)]));
        let signature = agent.sign(&signed_bytes(agent.card().identity(), &fields)).into();
        let card = agent.card().clone().extended(Some(Extension { fields: fields.clone().into(), signature })).unwrap();
        let card: Card = serde_json::from_value(serde_json::json!(card)).unwrap();
        let ExtendedCard(card) = cbor::decode(&cbor::encode(&ExtendedCard(card))).unwrap();
        assert_eq!(card.extension().unwrap().fields, fields);
        let sealed = card.extension().unwrap().seal(b"test", b"secret").unwrap();
        assert_eq!(*unseal(agent.rotated(2).ml_dsa_seed(), b"test", &sealed).unwrap(), b"secret");
        assert!(unseal(agent.ml_dsa_seed(), b"other", &sealed).is_none());
    }
}
