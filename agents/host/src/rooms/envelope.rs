//! A message as it travels: signed by its sender, and encrypted under its epoch's key.
//!
//! The text inside is encrypted once more, under the key of the epoch in which it was written. That is the same epoch,
//! unless the message had to be sent again in a later one. Then only the members of both can read it.

use animesh_wire::Hash;
use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use bytes::Bytes;

use super::epoch::{Key, MAX_SEQ, MemberId};
use crate::card::{AgentKey, Card};
use crate::limits::MAX_ROOM_TEXT;

const SIGNATURE_DOMAIN: &[u8] = b"animesh/1 room message";
const ENVELOPE_DOMAIN: &[u8] = b"animesh/1 room envelope";
const TEXT_DOMAIN: &[u8] = b"animesh/1 room text";
/// Bytes of an ML-DSA-65 signature.
const SIGNATURE: usize = 3309;
/// Bytes of a [`Header`] without its epoch.
const HEADER: usize = 16;
/// Bytes of an envelope beside its text: the epoch, two nonces and tags, the header and the signature.
pub(super) const OVERHEAD: usize = 4 + 2 * (NONCE_LEN + 16) + HEADER + SIGNATURE;

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub epoch: u32,
    pub sender: MemberId,
    /// It counts the sender's messages in the room from 1, through all epochs.
    pub seq: u64,
    /// The epoch whose key encrypts the text.
    pub written: u32,
}

impl Header {
    fn to_bytes(self) -> Vec<u8> {
        [&self.sender.to_be_bytes()[..], &self.seq.to_be_bytes(), &self.written.to_be_bytes()].concat()
    }

    fn context(self, domain: &[u8], room: Hash) -> Vec<u8> {
        [domain, &room.0, &self.epoch.to_be_bytes(), &self.to_bytes()].concat()
    }

    fn signed_bytes(self, room: Hash, text: &[u8]) -> Vec<u8> {
        [&self.context(SIGNATURE_DOMAIN, room)[..], &Hash::of(text).0].concat()
    }

    /// The envelope of `text`. The keys are those of `epoch` and `written`.
    pub fn seal(self, room: Hash, sender: &AgentKey, [outer, inner]: [&Key; 2], text: &str) -> Bytes {
        let text = encrypt(inner, &self.context(TEXT_DOMAIN, room), text.into());
        let content = [self.to_bytes(), sender.sign(&self.signed_bytes(room, &text)), text].concat();
        [&self.epoch.to_be_bytes()[..], &encrypt(outer, &envelope_context(room, self.epoch), content)].concat().into()
    }
}

/// The epoch that `envelope` names, if it has the length of one.
pub(super) fn epoch_of(envelope: &[u8]) -> Option<u32> {
    let fits = (OVERHEAD..=OVERHEAD + MAX_ROOM_TEXT).contains(&envelope.len());
    envelope.first_chunk().filter(|_| fits).map(|epoch| u32::from_be_bytes(*epoch))
}

/// An envelope that some holder of its epoch's key has made. Its signature is not yet checked.
pub(super) struct Opened {
    pub header: Header,
    room: Hash,
    content: Vec<u8>,
}

impl Opened {
    pub fn new(room: Hash, key: &Key, envelope: &[u8]) -> Option<Self> {
        let epoch = epoch_of(envelope)?;
        let content = decrypt(key, &envelope_context(room, epoch), &envelope[4..])?;
        let (sender, rest) = content.split_first_chunk()?;
        let (seq, rest) = rest.split_first_chunk()?;
        let (sender, seq) = (u32::from_be_bytes(*sender), u64::from_be_bytes(*seq));
        let header = Header { epoch, sender, seq, written: u32::from_be_bytes(*rest.first_chunk()?) };
        (seq <= MAX_SEQ && header.written <= epoch).then_some(Self { header, room, content })
    }

    pub fn is_by(&self, sender: &Card) -> bool {
        let (signature, text) = self.content[HEADER..].split_at(SIGNATURE);
        sender.has_signed(&self.header.signed_bytes(self.room, text), signature)
    }

    /// The text, by the key of the epoch in which it was written.
    pub fn text(&self, key: &Key) -> Option<String> {
        let text = decrypt(key, &self.header.context(TEXT_DOMAIN, self.room), &self.content[HEADER + SIGNATURE..])?;
        String::from_utf8(text).ok()
    }
}

fn envelope_context(room: Hash, epoch: u32) -> Vec<u8> {
    [ENVELOPE_DOMAIN, &room.0, &epoch.to_be_bytes()].concat()
}

fn cipher(key: &Key) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &**key).expect("the key has 32 bytes"))
}

/// Nonces are random, since members share the key and a restored backup would repeat a counter.
fn encrypt(key: &Key, context: &[u8], mut content: Vec<u8>) -> Vec<u8> {
    let nonce: [u8; NONCE_LEN] = rand::random();
    cipher(key)
        .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(context), &mut content)
        .expect("a message is far below the cipher's limit");
    [&nonce[..], &content].concat()
}

fn decrypt(key: &Key, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    let (nonce, mut content) = sealed.split_first_chunk().map(|(nonce, rest)| (*nonce, rest.to_vec()))?;
    let length =
        cipher(key).open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(context), &mut content).ok()?.len();
    content.truncate(length);
    Some(content)
}
