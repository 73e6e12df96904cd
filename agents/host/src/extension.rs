//! What a card has gained since 0.1.0, which refuses a card whose claims differ and ignores other keys.
//!
//! An extension is a CBOR map that the agent's ML-DSA key signs as bytes, so a field that we do not know is kept and
//! passed on. It holds no date and names no Ed25519 key, and so outlasts a rotation.

use animesh_wire::cbor::{self, ByteString, Decode, Encode, Map, Value, Writer};
use animesh_wire::{DecodeError, parse_hex, to_hex};
use bytes::Bytes;
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::XWing;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::card::{AgentKey, Card, CardError};
use crate::limits::MAX_EXTENSION;

const DOMAIN: &[u8] = b"animesh/1 card extension";
const KEM_DOMAIN: &[u8] = b"animesh/1 agent kem";
/// Bytes of an X-Wing encapsulation.
const ENCAPSULATION: usize = 1120;

/// An extension as it was signed. One on a [`Card`] has been checked against it.
#[derive(Clone)]
pub(crate) struct Extension {
    fields: Bytes,
    signature: Bytes,
}

impl Extension {
    pub(crate) fn of(agent: &AgentKey) -> Self {
        let fields = cbor::encode(&Map([("kem", &ByteString(&kem_keys(agent).1.to_bytes()))]));
        Self { signature: agent.sign(&signed_bytes(agent.card(), &fields)).into(), fields: fields.into() }
    }

    pub(crate) fn is_of(&self, card: &Card) -> bool {
        self.fields.len() <= MAX_EXTENSION && card.has_signed(&signed_bytes(card, &self.fields), &self.signature)
    }

    fn kem_key(&self) -> Option<<XWing as Kem>::PublicKey> {
        let [kem] = Value::parse(&self.fields).ok()?.fields(["kem"]).ok()?;
        Deserializable::from_bytes(&kem.get::<Bytes>().ok()?).ok()
    }
}

fn signed_bytes(card: &Card, fields: &[u8]) -> Vec<u8> {
    [DOMAIN, &card.identity().0, fields].concat()
}

/// The key follows from the agent's identity, so there is no other secret to keep, and any backup restores it.
fn kem_keys(agent: &AgentKey) -> (<XWing as Kem>::PrivateKey, <XWing as Kem>::PublicKey) {
    XWing::derive_keypair(&Zeroizing::new([KEM_DOMAIN, agent.ml_dsa_seed()].concat()))
}

impl Card {
    /// Whether [`Card::seal`] has a key to use.
    pub(crate) fn has_kem_key(&self) -> bool {
        self.extension().and_then(Extension::kem_key).is_some()
    }

    /// Encrypts `secret` to the agent by HPKE. `info` says what it is for.
    pub(crate) fn seal(&self, info: &[u8], secret: &[u8]) -> Option<Vec<u8>> {
        let key = self.extension()?.kem_key()?;
        let sealed =
            hpke::single_shot_seal::<ChaCha20Poly1305, HkdfSha256, XWing>(&OpModeS::Base, &key, info, secret, &[]);
        sealed.ok().map(|(encapsulation, ciphertext)| [&encapsulation.to_bytes()[..], &ciphertext].concat())
    }
}

impl AgentKey {
    /// Decrypts what [`Card::seal`] made.
    pub(crate) fn unseal(&self, info: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (encapsulation, ciphertext) = sealed.split_at_checked(ENCAPSULATION)?;
        let (key, encapsulation) = (kem_keys(self).0, Deserializable::from_bytes(encapsulation).ok()?);
        let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, XWing>;
        open(&OpModeR::Base, &key, &encapsulation, info, ciphertext, &[]).ok().map(Zeroizing::new)
    }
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

/// A card that has its extension in CBOR too. A plain [`Card`] leaves it out, as the directory needs.
pub struct ExtendedCard(pub Card);

impl Encode for ExtendedCard {
    fn encode(&self, out: &mut Writer) {
        self.0.encode_with(self.0.extension(), out);
    }
}

impl Decode<'_> for ExtendedCard {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [extension] = value.fields(["ext"])?;
        let card = Card::decode(value)?.extended(extension.optional()?);
        card.map(Self).map_err(|_| DecodeError::Expected("an extension that the card's key has signed"))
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

impl TryFrom<ExtensionJson> for Extension {
    type Error = CardError;

    fn try_from(json: ExtensionJson) -> Result<Self, CardError> {
        let bytes = |text| parse_hex(text).map(Bytes::from).map_err(|_| CardError::Field("extension"));
        Ok(Self { fields: bytes(&json.fields)?, signature: bytes(&json.signature)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_field_is_kept_and_the_key_beside_it_outlasts_a_rotation() {
        let agent = AgentKey::from_seeds("alice", Vec::new(), &[1; 32], &[2; 32], 1).unwrap();
        let fields = cbor::encode(&Map([("kem", &ByteString(&kem_keys(&agent).1.to_bytes())), ("later", &7_u8)]));
        let signature = agent.sign(&signed_bytes(agent.card(), &fields)).into();
        let card = agent.card().clone().extended(Some(Extension { fields: fields.clone().into(), signature })).unwrap();
        let card: Card = serde_json::from_value(serde_json::json!(card)).unwrap();
        let ExtendedCard(card) = cbor::decode(&cbor::encode(&ExtendedCard(card))).unwrap();
        assert_eq!(card.extension().unwrap().fields, fields);
        let sealed = card.seal(b"test", b"secret").unwrap();
        assert_eq!(*agent.rotated(2).unseal(b"test", &sealed).unwrap(), b"secret");
        assert!(agent.unseal(b"other", &sealed).is_none());
    }
}
