//! The dialect of the `wishp` program. Its session key comes from two ephemeral keys, so it authenticates nobody.
//!
//! A frame is `u32 length, 2, body`. Each side's first body is its message in the clear, with an `eph_key`. Later ones
//! are `u32 counter, u32 time` and the message under AES-256-GCM.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use bytes::{Buf, BytesMut};

use crate::codes::{ErrorCode, Stage};
use crate::crypto::Secret;
use crate::key::PublicKey;
use crate::message::{Allowed, Fault, Message, TAG, VERSION, check_size};
use crate::pack::{self, Bytes};
use crate::wipe::wipe_bytes;

const SALT: &[u8] = b"WishProtocol-v2.0-SessionKey";
/// The length and the version.
const HEADER: usize = 5;
/// The counter and the time before a sealed message.
const PREFIX: usize = 8;

pub(crate) struct Wishp {
    /// It is dropped once the session key is agreed.
    ephemeral: Option<Secret>,
    public: PublicKey,
    has_spoken: bool,
    keys: Option<Keys>,
}

struct Keys {
    session: LessSafeKey,
    /// The associated data of what the other side sends.
    incoming: Vec<u8>,
}

fn nonce(prefix: &[u8]) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(prefix);
    Nonce::assume_unique_for_key(nonce)
}

fn prefix(message: &Message) -> Vec<u8> {
    [message.counter.to_be_bytes(), message.timestamp.to_be_bytes()].concat()
}

fn associated(message: &Message) -> Vec<u8> {
    [&[VERSION], message.from.as_bytes(), message.to.as_bytes()].concat()
}

impl Wishp {
    pub const FIRST_BYTE: u8 = 0;

    pub fn new(ephemeral: Secret) -> Self {
        Self { public: ephemeral.public, ephemeral: Some(ephemeral), has_spoken: false, keys: None }
    }

    pub(super) fn seal(&mut self, mut message: Message, allowed: impl Allowed) -> Result<Vec<u8>, Fault> {
        if !self.has_spoken {
            message.payload.insert("eph_key".into(), self.public.0[..].into());
            let frame = frame(&[&message.encode(Bytes::Numbers, allowed)?]);
            self.has_spoken = true;
            return Ok(frame);
        }
        let (prefix, associated) = (prefix(&message), associated(&message));
        self.encrypt(&prefix, &associated, &message.encode(Bytes::Numbers, allowed)?)
    }

    fn encrypt(&self, prefix: &[u8], associated: &[u8], plain: &[u8]) -> Result<Vec<u8>, Fault> {
        let keyless = || Fault::new(ErrorCode::EncryptionFailed, "no session key was agreed");
        let (keys, mut frame) = (self.keys.as_ref().ok_or_else(keyless)?, frame(&[prefix, plain, &[0; TAG]]));
        let (text, rest) = frame[HEADER + PREFIX..].split_at_mut(plain.len());
        let tag = keys.session.seal_in_place_separate_tag(nonce(prefix), Aad::from(associated), text);
        rest.copy_from_slice(tag.map_err(|_| keyless())?.as_ref());
        Ok(frame)
    }

    /// Takes the body of the next frame from `input`, once it is all there.
    pub fn body(input: &mut BytesMut, cap: usize) -> Result<Option<BytesMut>, Fault> {
        let Some(length) = input.first_chunk().map(|&field| u32::from_be_bytes(field) as usize) else {
            return Ok(None);
        };
        check_size(None, length.saturating_sub(1 + PREFIX + TAG), cap)?;
        if length == 0 || input.get(4).is_some_and(|&version| version != VERSION) {
            return Err(Fault::unreadable("its frame is not of version 2"));
        }
        Ok((input.len() >= 4 + length).then(|| input.split_to(4 + length).split_off(HEADER)))
    }

    pub(super) fn open(&mut self, input: &mut BytesMut, cap: usize) -> Result<Option<(Message, usize)>, Fault> {
        let Some(mut body) = Self::body(input, cap)? else { return Ok(None) };
        let Some(keys) = &self.keys else {
            check_size(Message::stage_of(&body), body.len(), cap)?;
            let mut message = Message::decode(&body)?;
            if let Err(fault) = self.agree(&mut message)
                && message.stage != Stage::Error
            {
                return Err(fault);
            }
            return Ok(Some((message, body.len() + TAG)));
        };
        let outer: [u8; PREFIX] = *body.first_chunk().ok_or(Fault::unreadable("its frame is too short"))?;
        body.advance(PREFIX);
        let plain = keys.session.open_in_place(nonce(&outer), Aad::from(&keys.incoming), &mut body);
        let plain = plain.map_err(|_| Fault::undecryptable())?;
        let message = check_size(Message::stage_of(plain), plain.len(), cap).and_then(|()| Message::decode(plain));
        wipe_bytes(plain);
        let message = message?;
        if prefix(&message)[..4] != outer[..4] {
            return Err(Fault::new(ErrorCode::CounterMismatch, "a frame's counter is not that of its message"));
        }
        Ok(Some((message, plain.len() + TAG)))
    }

    /// Derives the session key from the other side's first message, and takes its `eph_key` out.
    pub fn agree(&mut self, first: &mut Message) -> Result<(), Fault> {
        let theirs = first.payload.remove("eph_key").as_ref().and_then(pack::bytes32);
        let theirs = theirs.ok_or(Fault::invalid(format!("the {} has no eph_key of 32 bytes", first.stage)))?;
        let weak = || Fault::new(ErrorCode::EncryptionFailed, "the eph_key is not a usable X25519 key");
        let shared = self.ephemeral.take().and_then(|ours| ours.agree(&theirs)).ok_or_else(weak)?;
        let secret = Salt::new(HKDF_SHA256, SALT).extract(&*shared);
        let (requester, responder) = if self.has_spoken { (&first.to, &first.from) } else { (&first.from, &first.to) };
        let info = [requester.as_bytes(), responder.as_bytes()];
        let key = UnboundKey::from(secret.expand(&info, &AES_256_GCM).map_err(|_| weak())?);
        self.keys = Some(Keys { session: LessSafeKey::new(key), incoming: associated(first) });
        Ok(())
    }
}

fn frame(body: &[&[u8]]) -> Vec<u8> {
    let length = (1 + body.iter().map(|part| part.len()).sum::<usize>() as u32).to_be_bytes();
    [&[&length[..], &[VERSION]], body].concat().concat()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::limits::MAX_GIFT;

    fn vectors() -> Value {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/vectors/wishp.json");
        serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
    }

    fn bytes(field: &Value) -> Vec<u8> {
        hex::decode(field.as_str().unwrap()).unwrap()
    }

    fn message(value: &Value) -> Message {
        Message::decode(&pack::encode(value, Bytes::Bin)).unwrap()
    }

    /// We take the place of the program that talked to wishp, with its ephemeral key.
    #[test]
    fn the_recorded_conversations_are_reproduced() {
        let (vectors, mut frames) = (vectors(), 0);
        for recorded in vectors["conversations"].as_array().unwrap() {
            let secret = Secret::from_bytes(&bytes(&recorded["python_ephemeral_private"]).try_into().unwrap());
            assert_eq!(secret.public.0[..], bytes(&recorded["python_ephemeral_public"]));
            let shared = secret.agree(&bytes(&recorded["wishp_ephemeral_public"])).unwrap();
            assert_eq!(shared[..], bytes(&recorded["shared_secret"]));
            let mut ours = Wishp::new(secret);
            for frame in recorded["frames"].as_array().unwrap() {
                let (wire, whole) = (bytes(&frame["hex"]), message(&frame["message"]));
                let mut bare = whole.clone();
                bare.payload.remove("eph_key");
                if frame["direction"] == "from_wishp" {
                    let mut input = BytesMut::from(&wire[..wire.len() - 1]);
                    assert_eq!(ours.open(&mut input, MAX_GIFT), Ok(None));
                    input.extend(wire.last());
                    assert_eq!(ours.open(&mut input, MAX_GIFT).unwrap().unwrap().0, bare);
                } else {
                    // Map keys have no fixed order, so our own frame is compared by its length and its meaning.
                    let sealed = ours.seal(bare, |_| Ok(())).unwrap();
                    assert_eq!((sealed.len(), &sealed[..13]), (wire.len(), &wire[..13]));
                    let plain = match frame["encrypted"] == true {
                        false => sealed[5..].to_vec(),
                        true => {
                            let key = crate::crypto::aes_key(&bytes(&recorded["session_key"]).try_into().unwrap());
                            let nonce = Nonce::try_assume_unique_for_key(&bytes(&frame["nonce"])).unwrap();
                            let mut text = sealed[13..].to_vec();
                            key.open_in_place(nonce, Aad::from(bytes(&frame["aad"])), &mut text).unwrap().to_vec()
                        }
                    };
                    assert_eq!(Message::decode(&plain).unwrap(), whole);
                }
                if frame["encrypted"] == true {
                    let again = ours.encrypt(&prefix(&whole), &associated(&whole), &bytes(&frame["plaintext"]));
                    assert_eq!(again.unwrap(), wire);
                }
                frames += 1;
            }
        }
        assert_eq!(frames, 16);
    }

    #[test]
    fn the_bin_that_wishp_closes_on_is_read_and_never_sent() {
        let mut input = BytesMut::from(&bytes(&vectors()["rejected"][0]["hex"])[..]);
        let mut ours = Wishp::new(Secret::from_bytes(&[1; 32]));
        assert_eq!(ours.open(&mut input, MAX_GIFT).unwrap().unwrap().0.stage, Stage::Knock);
        let reference = json!({"type": "doc", "hash": animesh_wire::to_hex(&[7; 32])});
        let sealed = ours.seal(message(&json!([2, 2, 0, "a", "b", {"det": reference}])), |_| Ok(())).unwrap();
        let sent = Message::decode(&sealed[5..]).unwrap().payload;
        assert!(sent["eph_key"].is_array() && sent["det"]["hash"].is_array());
    }
}
