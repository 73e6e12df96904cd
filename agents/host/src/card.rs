//! An agent's keys, and the card that shows them to others.
//!
//! The ML-DSA-65 key is the agent. It signs the Ed25519 key and the capabilities, and the Ed25519 key signs them too, so
//! that nobody can put another's key on their card. A [`Card`] value always has both signatures right, and that of its
//! extension if it has one.

use std::fmt;
use std::sync::Arc;

use animesh_handshake::{PublicKey, SecretKey};
use animesh_wire::cbor::{self, ByteString, Decode, Encode, Value, Writer};
use animesh_wire::{DecodeError, Hash, SigAlg, parse_hex, to_hex};
use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use bytes::Bytes;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::extension::{Extension, ExtensionJson};
use crate::limits::{MAX_CAPABILITIES, MAX_LABEL, MAX_NAME};

const VERSION: u32 = 1;
const DOMAIN: &[u8] = b"animesh/1 card";
/// What precedes an Ed25519 key in its SubjectPublicKeyInfo.
const SPKI_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

/// Why a card cannot be made or believed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum CardError {
    #[error("an agent's name is 1 to {MAX_NAME} letters, digits and hyphens, and does not start with a hyphen")]
    Name,
    #[error(
        "an agent has up to {MAX_CAPABILITIES} capabilities, each of 1 to {MAX_LABEL} bytes and no control characters"
    )]
    Capabilities,
    #[error("the card's signatures do not match its content: it was changed or forged")]
    Signature,
    #[error("the card's `{0}` does not match its keys: it was changed or forged")]
    Field(&'static str),
    #[error("the card has format version {0}, and this animesh knows only up to {VERSION}; upgrade animesh")]
    Version(u32),
}

pub(crate) fn is_label(text: &str) -> bool {
    (1..=MAX_LABEL).contains(&text.len()) && !text.chars().any(char::is_control)
}

pub(crate) fn are_capabilities(list: &[String]) -> bool {
    list.len() <= MAX_CAPABILITIES && list.iter().all(|capability| is_label(capability))
}

/// What both keys sign.
#[derive(Clone, PartialEq, Eq)]
struct Claims {
    name: String,
    capabilities: Vec<String>,
    issued: u64,
    ml_dsa: Bytes,
    ed25519: [u8; 32],
}

impl Claims {
    fn check(&self) -> Result<(), CardError> {
        let name = &self.name;
        let is_name =
            (1..=MAX_NAME).contains(&name.len()) && name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-');
        if !is_name || name.starts_with('-') {
            return Err(CardError::Name);
        }
        if are_capabilities(&self.capabilities) { Ok(()) } else { Err(CardError::Capabilities) }
    }

    fn signed_bytes(&self) -> Vec<u8> {
        [DOMAIN, &cbor::encode(self)].concat()
    }
}

impl Encode for Claims {
    fn encode(&self, out: &mut Writer) {
        out.map([
            ("name", &self.name),
            ("caps", &self.capabilities),
            ("issued", &self.issued),
            ("mlDsa", &self.ml_dsa),
            ("ed25519", &ByteString(&self.ed25519)),
        ]);
    }
}

/// An agent's public identity. Clones share it. In JSON it is what `animesh agent card` prints.
#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(into = "CardJson", try_from = "CardJson")]
pub struct Card(Arc<Signed>, Option<Arc<Extension>>);

/// A card is the same with its extension and without.
impl PartialEq for Card {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Card {}

#[derive(PartialEq, Eq)]
struct Signed {
    claims: Claims,
    signature: Bytes,
    ed25519_signature: [u8; 64],
    x25519: [u8; 32],
    identity: Hash,
}

impl Card {
    fn verified(claims: Claims, signature: Bytes, ed25519_signature: [u8; 64]) -> Result<Self, CardError> {
        claims.check()?;
        let message = claims.signed_bytes();
        let ed25519 = VerifyingKey::from_bytes(&claims.ed25519).map_err(|_| CardError::Signature)?;
        ed25519
            .verify_strict(&message, &Signature::from_bytes(&ed25519_signature))
            .map_err(|_| CardError::Signature)?;
        let (x25519, identity) = (ed25519.to_montgomery().to_bytes(), Hash::of(&claims.ml_dsa));
        let card = Self(Arc::new(Signed { claims, signature, ed25519_signature, x25519, identity }), None);
        if card.has_signed(&message, &card.0.signature) { Ok(card) } else { Err(CardError::Signature) }
    }

    /// The card with `extension` in place of its own.
    pub(crate) fn extended(self, extension: Option<Extension>) -> Result<Self, CardError> {
        match extension {
            Some(extension)
                if !extension.is_of(self.identity(), |bytes, signature| self.has_signed(bytes, signature)) =>
            {
                Err(CardError::Field("extension"))
            }
            _ => Ok(Self(self.0, extension.map(Arc::new))),
        }
    }

    /// The card, with the extension of `other` if it has none itself and both are of one agent.
    pub(crate) fn or_extension_of(&self, other: &Self) -> Self {
        let theirs = other.1.clone().filter(|_| other.identity() == self.identity());
        Self(self.0.clone(), self.1.clone().or(theirs))
    }

    pub(crate) fn extension(&self) -> Option<&Extension> {
        self.1.as_deref()
    }

    pub(crate) fn has_kem_key(&self) -> bool {
        self.extension().and_then(Extension::kem_key).is_some()
    }

    fn encode_with(&self, extension: Option<&Extension>, out: &mut Writer) {
        let Signed { claims, signature, ed25519_signature, .. } = &*self.0;
        out.map([
            ("claims", claims),
            ("sig", signature),
            ("edSig", &ByteString(ed25519_signature)),
            ("ext", &extension),
        ]);
    }

    /// Whether `signature` is by the agent's ML-DSA key, over `message`.
    pub(crate) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        PublicKey::parse(SigAlg::ML_DSA_65, &self.0.claims.ml_dsa).is_ok_and(|key| key.verify(message, signature))
    }

    /// The name that its owner gave it. Anyone can choose any name.
    pub fn name(&self) -> &str {
        &self.0.claims.name
    }

    /// What it says it can do.
    pub fn capabilities(&self) -> &[String] {
        &self.0.claims.capabilities
    }

    /// When it was signed, in Unix milliseconds. Of two cards of one [`Card::identity`], the later holds.
    pub fn issued(&self) -> u64 {
        self.0.claims.issued
    }

    /// The hash of the ML-DSA key, which stays when the other keys are rotated.
    pub fn identity(&self) -> Hash {
        self.0.identity
    }

    /// The key that signs its MoltComm messages.
    #[doc(hidden)]
    pub fn ed25519(&self) -> [u8; 32] {
        self.0.claims.ed25519
    }

    /// The same key in X25519 form, for Wish.
    #[doc(hidden)]
    pub fn x25519(&self) -> [u8; 32] {
        self.0.x25519
    }

    /// Its Wish id: the name, and 32 bits of the X25519 key's SHA-256. That is too short to go by alone.
    pub fn agent_id(&self) -> String {
        format!("{}-{}", self.name(), hex::encode(&digest(&SHA256, &self.0.x25519).as_ref()[..4]))
    }

    /// Its MoltComm id.
    pub fn moltcomm_id(&self) -> String {
        let spki = [&SPKI_PREFIX[..], &self.0.claims.ed25519].concat();
        format!("ed25519:{}", BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, &spki)))
    }

    /// Its MXP id: a version 8 UUID from [`Card::identity`].
    pub fn mxp_id(&self) -> uuid::Uuid {
        mxp_id_of(self.0.identity)
    }

    /// Its three ids, as text.
    #[doc(hidden)]
    pub fn ids(&self) -> [String; 3] {
        [self.agent_id(), self.moltcomm_id(), self.mxp_id().to_string()]
    }
}

pub(crate) fn mxp_id_of(identity: Hash) -> uuid::Uuid {
    uuid::Builder::from_custom_bytes(std::array::from_fn(|i| identity.0[i])).into_uuid()
}

impl fmt::Debug for Card {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Card({})", self.agent_id())
    }
}

impl Encode for Card {
    fn encode(&self, out: &mut Writer) {
        self.encode_with(None, out);
    }
}

impl Decode<'_> for Card {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [claims, signature, ed25519_signature] = value.fields(["claims", "sig", "edSig"])?;
        let [name, capabilities, issued, ml_dsa, ed25519] =
            claims.with(|claims| claims.fields(["name", "caps", "issued", "mlDsa", "ed25519"]))?;
        let claims = Claims {
            name: name.get()?,
            capabilities: capabilities.list(MAX_CAPABILITIES)?,
            issued: issued.get()?,
            ml_dsa: ml_dsa.get()?,
            ed25519: ed25519.get()?,
        };
        Self::verified(claims, signature.get()?, ed25519_signature.get()?)
            .map_err(|_| DecodeError::Expected("a card that both of its keys have signed"))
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
struct CardJson {
    version: u32,
    name: String,
    agent_id: String,
    moltcomm_id: String,
    mxp_id: String,
    capabilities: Vec<String>,
    issued: u64,
    ed25519_key: String,
    x25519_key: String,
    ml_dsa_key: String,
    ed25519_signature: String,
    signature: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    extension: Option<ExtensionJson>,
}

impl From<Card> for CardJson {
    fn from(card: Card) -> Self {
        let ([agent_id, moltcomm_id, mxp_id], claims) = (card.ids(), card.0.claims.clone());
        Self {
            version: VERSION,
            name: claims.name,
            agent_id,
            moltcomm_id,
            mxp_id,
            capabilities: claims.capabilities,
            issued: claims.issued,
            ed25519_key: to_hex(&claims.ed25519),
            x25519_key: to_hex(&card.0.x25519),
            ml_dsa_key: to_hex(&claims.ml_dsa),
            ed25519_signature: to_hex(&card.0.ed25519_signature),
            signature: to_hex(&card.0.signature),
            extension: card.extension().map(Into::into),
        }
    }
}

impl TryFrom<CardJson> for Card {
    type Error = CardError;

    fn try_from(json: CardJson) -> Result<Self, CardError> {
        fn bytes<T: TryFrom<Vec<u8>>>(text: &str) -> Result<T, CardError> {
            parse_hex(text).ok().and_then(|bytes| bytes.try_into().ok()).ok_or(CardError::Signature)
        }
        if json.version > VERSION {
            return Err(CardError::Version(json.version));
        }
        let CardJson { name, capabilities, issued, .. } = json;
        let claims =
            Claims { name, capabilities, issued, ml_dsa: bytes(&json.ml_dsa_key)?, ed25519: bytes(&json.ed25519_key)? };
        let card = Self::verified(claims, bytes(&json.signature)?, bytes(&json.ed25519_signature)?)?;
        let stated = [json.agent_id, json.moltcomm_id, json.mxp_id, json.x25519_key];
        let actual = card.ids().into_iter().chain([to_hex(&card.0.x25519)]);
        let names = ["agent_id", "moltcomm_id", "mxp_id", "x25519_key"];
        match stated.into_iter().zip(actual).position(|(stated, actual)| stated != actual) {
            Some(wrong) => Err(CardError::Field(names[wrong])),
            None => {
                card.extended(json.extension.map(|it| it.parse().ok_or(CardError::Field("extension"))).transpose()?)
            }
        }
    }
}

/// An agent's secret keys, with its card. They are zeroed when dropped.
pub struct AgentKey {
    ml_dsa: SecretKey,
    ed25519: SigningKey,
    card: Card,
}

impl AgentKey {
    /// A new agent, from the system's randomness.
    pub fn generate(name: &str, capabilities: Vec<String>, now_ms: u64) -> Result<Self, CardError> {
        Self::from_seeds(name, capabilities, &random_seed(), &random_seed(), now_ms)
    }

    /// The agent with these secrets, and a card that is signed now but dated `issued`.
    pub fn from_seeds(
        name: &str,
        capabilities: Vec<String>,
        ml_dsa_seed: &[u8; 32],
        ed25519_seed: &[u8; 32],
        issued: u64,
    ) -> Result<Self, CardError> {
        let (ml_dsa, ed25519) = (SecretKey::from_seed(ml_dsa_seed), SigningKey::from_bytes(ed25519_seed));
        let public = Bytes::copy_from_slice(ml_dsa.public_key());
        let claims = Claims {
            name: name.into(),
            capabilities,
            issued,
            ml_dsa: public,
            ed25519: ed25519.verifying_key().to_bytes(),
        };
        let message = claims.signed_bytes();
        let card = Card::verified(claims, ml_dsa.sign(&message).into(), ed25519.sign(&message).to_bytes())?;
        Ok(Self { ml_dsa, ed25519, card }.with_extension())
    }

    fn with_extension(mut self) -> Self {
        if self.card.1.is_none() {
            let extension = Extension::new(self.card.identity(), self.ml_dsa_seed(), |bytes| self.sign(bytes));
            self.card.1 = Some(Arc::new(extension));
        }
        self
    }

    /// The same secrets with a card that they signed before, so that an agent's card stays the same across restarts.
    /// A card without an extension gets one.
    pub fn restore(card: Card, ml_dsa_seed: &[u8; 32], ed25519_seed: &[u8; 32]) -> Result<Self, CardError> {
        let (ml_dsa, ed25519) = (SecretKey::from_seed(ml_dsa_seed), SigningKey::from_bytes(ed25519_seed));
        let fits = ml_dsa.public_key() == card.0.claims.ml_dsa && ed25519.verifying_key().to_bytes() == card.ed25519();
        if fits { Ok(Self { ml_dsa, ed25519, card }.with_extension()) } else { Err(CardError::Signature) }
    }

    /// The same agent with a fresh Ed25519 key, and so with new Wish and MoltComm ids.
    pub fn rotated(&self, now_ms: u64) -> Self {
        let (card, issued) = (&self.card, now_ms.max(self.card.issued().saturating_add(1)));
        Self::from_seeds(card.name(), card.capabilities().to_vec(), self.ml_dsa_seed(), &random_seed(), issued)
            .expect("the name and capabilities were on a card before")
    }

    /// Its card.
    pub fn card(&self) -> &Card {
        &self.card
    }

    /// The secret of its identity.
    pub fn ml_dsa_seed(&self) -> &[u8; 32] {
        self.ml_dsa.secret().try_into().expect("an ML-DSA secret is its seed")
    }

    /// The secret that signs its MoltComm messages.
    pub fn ed25519_seed(&self) -> &[u8; 32] {
        self.ed25519.as_bytes()
    }

    /// The secret of [`Card::x25519`].
    pub fn x25519_secret(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(self.ed25519.to_scalar_bytes())
    }

    /// Signs with the ML-DSA key. Start `message` with words that say what it is for.
    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.ml_dsa.sign(message)
    }
}

impl fmt::Debug for AgentKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AgentKey({})", self.card.agent_id())
    }
}

pub(crate) fn random_seed() -> Zeroizing<[u8; 32]> {
    let mut seed = Zeroizing::new([0; 32]);
    aws_lc_rs::rand::fill(&mut *seed).expect("the system has randomness");
    seed
}
