//! The handshake, as types that can be used only in its order.
//!
//! Record keys come out of [`Exchange::verify`] alone, so nothing can be sealed for, or opened from, a peer that has
//! not signed this very exchange with the key behind the id in its HELLO. Whether that peer is on our chain is left to
//! the caller, who can then refuse it in a sealed message. Both ids are visible to whoever can read the transport.

use animesh_wire::{Features, Hash, Hello, NodeId, SigAlg};

use crate::kem::{DhSecret, KemSecret, encapsulate};
use crate::messages::{Answer, Offer, Proof};
use crate::record::Role;
use crate::{Aead, HandshakeError, Keys, PublicKey, SecretKey};

/// A dialer that has written M1 and waits for M2.
pub struct Dialer {
    pub(crate) m1: Vec<u8>,
    pub(crate) own_id: NodeId,
    pub(crate) offered: Vec<Aead>,
    pub(crate) kem: KemSecret,
    pub(crate) dh: DhSecret,
}

impl Dialer {
    /// Makes fresh keys, and offers `aeads` in that order.
    pub fn new(hello: &Hello, aeads: &[Aead]) -> Self {
        let ((kem, kem_public), dh) = (KemSecret::generate(), DhSecret::generate());
        let offer =
            Offer { hello: *hello, aeads: aeads.to_vec(), kem_public: kem_public.into(), dh_public: dh.public_key() };
        Self { m1: offer.to_bytes(), own_id: hello.node_id, offered: offer.aeads, kem, dh }
    }

    /// The first message. Like all four, it includes its length prefix.
    pub fn m1(&self) -> &[u8] {
        &self.m1
    }

    /// Reads the listener's answer.
    pub fn read_m2(self, m2: &[u8]) -> Result<Exchange, HandshakeError> {
        let answer = Answer::read(m2)?;
        if !self.offered.contains(&answer.aead) {
            return Err(HandshakeError::NoCommonAead);
        }
        let (kem, dh) = (self.kem.decapsulate(&answer.kem_ciphertext)?, self.dh.agree(&answer.dh_public)?);
        let transcript = Hash::of_parts(&[&self.m1, m2]);
        let keys = Keys::derive(Role::Dialer, answer.aead, &transcript, &kem, &dh);
        Ok(Exchange { own_id: self.own_id, hello: answer.hello, transcript, keys })
    }
}

/// Keys that are agreed with someone who has yet to prove who they are.
pub struct Exchange {
    pub(crate) own_id: NodeId,
    pub(crate) hello: Hello,
    pub(crate) transcript: Hash,
    pub(crate) keys: Keys,
}

impl Exchange {
    /// The listener's first step: reads M1 and returns M2.
    pub fn answer(hello: &Hello, m1: &[u8]) -> Result<(Vec<u8>, Self), HandshakeError> {
        let offer = Offer::read(m1)?;
        let aead = *offer.aeads.first().ok_or(HandshakeError::NoCommonAead)?;
        let (kem, ciphertext) = encapsulate(&offer.kem_public)?;
        let secret = DhSecret::generate();
        let dh = secret.agree(&offer.dh_public)?;
        let m2 = Answer { hello: *hello, aead, kem_ciphertext: ciphertext.into(), dh_public: secret.public_key() };
        let m2 = m2.to_bytes();
        let transcript = Hash::of_parts(&[m1, &m2]);
        let keys = Keys::derive(Role::Listener, aead, &transcript, &kem, &dh);
        Ok((m2, Self { own_id: hello.node_id, hello: offer.hello, transcript, keys }))
    }

    /// The features that M1 offers, for a listener whose own HELLO depends on them.
    pub fn offered_features(m1: &[u8]) -> Result<Features, HandshakeError> {
        Ok(Offer::read(m1)?.hello.features)
    }

    /// Who the peer says it is. Anyone can say anything here.
    pub fn claimed_id(&self) -> NodeId {
        self.hello.node_id
    }

    /// What we must sign.
    pub fn challenge(&self) -> Challenge {
        Challenge { signer: self.keys.role, transcript: self.transcript }
    }

    /// Checks the peer's proof, M3 or M4, and that the peer is `expected` and is not ourselves.
    pub fn verify(self, proof: &[u8], expected: Option<NodeId>) -> Result<Authenticated, HandshakeError> {
        let (proof, found) = (Proof::read(proof)?, self.hello.node_id);
        if NodeId::of_key(proof.alg, &proof.public_key) != found {
            return Err(HandshakeError::NotItsKey);
        }
        let signed = Challenge { signer: self.keys.role.other(), transcript: self.transcript }.to_bytes();
        if !PublicKey::parse(proof.alg, &proof.public_key)?.verify(&signed, &proof.signature) {
            return Err(HandshakeError::Signature);
        }
        // Callers act on these two errors, so they are given only for an id that was proved.
        match expected {
            _ if found == self.own_id => Err(HandshakeError::Ourselves),
            Some(expected) if expected != found => Err(HandshakeError::WrongNode { expected, found }),
            _ => Ok(Authenticated { hello: self.hello, sig_alg: proof.alg, keys: self.keys }),
        }
    }
}

/// What one side signs. It holds no secret, and can go to another thread when signing is slow.
#[derive(Clone, Copy, Debug)]
pub struct Challenge {
    signer: Role,
    transcript: Hash,
}

impl Challenge {
    /// Our proof: M3 for a listener, M4 for a dialer.
    pub fn sign(&self, key: &SecretKey) -> Vec<u8> {
        let signature = key.sign(&self.to_bytes()).into();
        Proof { alg: key.alg(), public_key: key.public_key().into(), signature }.to_bytes()
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let label = match self.signer {
            Role::Dialer => b"animica/1 initiator",
            Role::Listener => b"animica/1 responder",
        };
        [&label[..], &self.transcript.0].concat()
    }
}

/// The result of a handshake.
#[derive(Debug)]
pub struct Authenticated {
    /// The peer's HELLO, now proved.
    pub hello: Hello,
    /// The algorithm of the peer's key.
    pub sig_alg: SigAlg,
    /// The connection's keys.
    pub keys: Keys,
}
