//! The handshake against a second implementation's vectors, against second libraries, and against tampering.

use animesh_wire::{Features, Hash, Hello, NodeId, SigAlg, Version};
use aws_lc_rs::agreement::{PrivateKey, X25519};
use proptest::prelude::*;
use serde_json::Value;

use crate::kem::{DhSecret, KemSecret, encapsulate};
use crate::messages::{Answer, Offer, Proof};
use crate::record::Role;
use crate::*;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../tests/vectors/animica.json")).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn array(value: &Value) -> [u8; 32] {
    bytes(value).try_into().unwrap()
}

fn dh_secret(value: &Value) -> DhSecret {
    DhSecret(PrivateKey::from_private_key(&X25519, &bytes(value)).unwrap())
}

/// The dialer's and the listener's state after the vectors' M2.
fn vector_exchanges(v: &Value) -> (Exchange, Exchange) {
    let (m1, m2) = (bytes(&v["m1"]), bytes(&v["m2"]));
    let offer = Offer::read(&m1).unwrap();
    let (kem, dh) = (KemSecret(bytes(&v["kemSecretKey"]).into()), dh_secret(&v["dialerDhSecret"]));
    let dialer = Dialer { m1: m1.clone(), own_id: offer.hello.node_id, offered: offer.aeads, kem, dh };
    let dialer = dialer.read_m2(&m2).unwrap();

    let (transcript, dh) = (dialer.transcript, dh_secret(&v["listenerDhSecret"]).agree(&offer.dh_public).unwrap());
    let keys = Keys::derive(Role::Listener, dialer.keys.aead, &transcript, &bytes(&v["kemShared"]), &dh);
    let listener = Exchange { own_id: dialer.hello.node_id, hello: offer.hello, transcript, keys };
    (dialer, listener)
}

#[test]
fn the_vectors_messages_are_written_again_byte_for_byte() {
    let v = &vectors()["handshake"];
    let [m1, m2, m3, m4] = ["m1", "m2", "m3", "m4"].map(|name| bytes(&v[name]));
    let (offer, answer) = (Offer::read(&m1).unwrap(), Answer::read(&m2).unwrap());
    assert_eq!((offer.to_bytes(), answer.to_bytes()), (m1.clone(), m2.clone()));
    assert_eq!(offer.dh_public, dh_secret(&v["dialerDhSecret"]).public_key());
    assert_eq!(answer.dh_public, dh_secret(&v["listenerDhSecret"]).public_key());

    for (side, hello, message) in [("dialer", offer.hello, m4), ("listener", answer.hello, m3)] {
        let (key, proof) = (SecretKey::from_seed(&array(&v[format!("{side}Seed")])), Proof::read(&message).unwrap());
        assert_eq!(key.node_id(), NodeId(array(&v[format!("{side}NodeId")])));
        assert_eq!((hello.node_id, &proof.public_key[..]), (key.node_id(), key.public_key()));
        assert_eq!(proof.to_bytes(), message);
    }
}

#[test]
fn the_vectors_secrets_are_reproduced_and_their_proofs_verify() {
    let v = &vectors()["handshake"];
    let m2 = bytes(&v["m2"]);
    let answer = Answer::read(&m2).unwrap();
    let kem = KemSecret(bytes(&v["kemSecretKey"]).into()).decapsulate(&answer.kem_ciphertext).unwrap();
    assert_eq!(*kem, bytes(&v["kemShared"]));
    assert_eq!(*dh_secret(&v["dialerDhSecret"]).agree(&answer.dh_public).unwrap(), bytes(&v["dhShared"]));

    let (dialer, listener) = vector_exchanges(v);
    assert_eq!(dialer.transcript, Hash(array(&v["transcriptHash"])));
    for (exchange, proof, peer) in [(dialer, "m3", "listenerNodeId"), (listener, "m4", "dialerNodeId")] {
        let proved = exchange.verify(&bytes(&v[proof]), Some(NodeId(array(&v[peer])))).unwrap();
        assert_eq!(**proved.keys.prk, array(&v["prk"]));
    }
}

#[test]
fn the_vectors_records_are_sealed_and_opened() {
    let v = &vectors()["handshake"];
    let (dialer, listener) = vector_exchanges(v);
    let records = v["records"].as_array().unwrap();
    assert!(records.len() >= 4);
    for case in records {
        let aead = Aead::from_name(case["aead"].as_str().unwrap()).unwrap();
        let (from, to) = if case["direction"] == "i2r" { (&dialer, &listener) } else { (&listener, &dialer) };
        let (from, to) = (Keys { aead, ..from.keys.clone() }, Keys { aead, ..to.keys.clone() });
        let (stream, n) = (case["stream"].as_u64().unwrap() as u16, case["n"].as_u64().unwrap());
        let secret = from.expand(from.role, stream.into(), ((n - 1) >> 20) as u32);
        assert_eq!(secret[..], bytes(&case["keyAndIv"]));

        // Starting a record early takes the ones at a generation's edge through the change of key.
        let (mut sealer, mut opener, frame) = (from.sealer(stream), to.opener(stream), bytes(&case["frame"]));
        (sealer.0.count, opener.0.count) = (n.saturating_sub(2), n.saturating_sub(2));
        let mut record = Vec::new();
        while sealer.0.count < n {
            record.clear();
            sealer.seal(&[&frame[..7], &frame[7..]], &mut record);
            assert_eq!(opener.open(&mut record.clone()), Ok(&frame[..]));
        }
        assert_eq!(record, bytes(&case["record"]));
    }
}

#[test]
fn the_policy_root_is_the_vectors_whatever_the_order() {
    let root = Hash(array(&vectors()["objects"]["algPolicyRoot"]));
    assert_eq!(alg_policy_root(&SigAlg::ALL), root);
    assert_eq!(alg_policy_root(&[SigAlg::ML_DSA_65, SigAlg::DILITHIUM3, SigAlg::SPHINCS, SigAlg::SPHINCS]), root);
    assert_ne!(alg_policy_root(&[SigAlg::ML_DSA_65]), root);
}

#[test]
fn a_second_library_agrees_on_kyber768() {
    use ml_kem::{Decapsulate, DecapsulationKey768, EncapsulationKey768, KeyExport};

    let theirs = DecapsulationKey768::from_seed([3; 64].into());
    let (shared, ciphertext) = encapsulate(&theirs.encapsulation_key().to_bytes()).unwrap();
    assert_eq!(theirs.decapsulate(&ciphertext[..].try_into().unwrap())[..], shared[..]);

    let (ours, public) = KemSecret::generate();
    let public = EncapsulationKey768::new(&public[..].try_into().unwrap()).unwrap();
    let (ciphertext, shared) = public.encapsulate_deterministic(&[4; 32].into());
    assert_eq!(ours.decapsulate(&ciphertext).unwrap()[..], shared[..]);
}

#[test]
fn a_second_library_agrees_on_ml_dsa_65() {
    use ml_dsa::{MlDsa65, Signature, SigningKey};

    let (ours, theirs) = (key(5), SigningKey::<MlDsa65>::from_seed(&[5; 32].into()));
    let public = theirs.expanded_key().verifying_key();
    assert_eq!(&public.encode()[..], ours.public_key());
    let signature = Signature::decode(&ours.sign(b"text")[..].try_into().unwrap()).unwrap();
    assert!(public.verify_with_context(b"text", &[], &signature));

    let signature = theirs.expanded_key().sign_deterministic(b"text", &[]).unwrap().encode();
    let public = PublicKey::parse(SigAlg::ML_DSA_65, ours.public_key()).unwrap();
    assert!(public.verify(b"text", &signature) && !public.verify(b"other text", &signature));
}

fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed(&[seed; 32])
}

fn hello(key: &SecretKey) -> Hello {
    let (node_id, alg_policy_root) = (key.node_id(), alg_policy_root(&SigAlg::ALL));
    Hello { version: Version::CURRENT, node_id, chain_id: 1, alg_policy_root, features: Features::NONE }
}

/// Runs a handshake whose message number 1 to 4 is given to `tamper` on its way.
fn shake(
    dialer: &SecretKey,
    listener: &SecretKey,
    tamper: impl Fn(usize, Vec<u8>) -> Vec<u8>,
) -> Result<(Authenticated, Authenticated), HandshakeError> {
    let start = Dialer::new(&hello(dialer), Aead::preferred());
    let (m2, at_listener) = Exchange::answer(&hello(listener), &tamper(1, start.m1().to_vec()))?;
    let at_dialer = start.read_m2(&tamper(2, m2))?;
    let (m3, challenge) = (tamper(3, at_listener.challenge().sign(listener)), at_dialer.challenge());
    Ok((at_dialer.verify(&m3, None)?, at_listener.verify(&tamper(4, challenge.sign(dialer)), None)?))
}

fn untouched(_: usize, message: Vec<u8>) -> Vec<u8> {
    message
}

#[test]
fn every_algorithm_proves_an_id_and_survives_being_stored() {
    for alg in SigAlg::ALL {
        let made = SecretKey::generate(alg).unwrap();
        let stored = SecretKey::from_secret(alg, made.secret()).unwrap();
        let (at_dialer, at_listener) = shake(&key(1), &stored, untouched).unwrap();
        assert_eq!((at_dialer.sig_alg, at_dialer.hello.node_id), (alg, made.node_id()));
        assert_eq!(at_dialer.keys.prk, at_listener.keys.prk);

        let public = PublicKey::parse(alg, made.public_key()).unwrap();
        assert!([0, 1, 3293, 3309, 7856].iter().all(|&length| !public.verify(b"text", &vec![0; length])));
        assert_eq!(SecretKey::from_secret(alg, &made.secret()[1..]).unwrap_err(), KeyError::Malformed(alg));
        assert_eq!(PublicKey::parse(alg, &made.public_key()[1..]).unwrap_err(), KeyError::Malformed(alg));
    }
}

#[test]
fn the_listener_takes_the_first_cipher_and_the_dialer_only_one_that_it_offered() {
    let (dialer, listener) = (hello(&key(1)), hello(&key(2)));
    for offered in [[Aead::Aes256Gcm, Aead::ChaCha20Poly1305], [Aead::ChaCha20Poly1305, Aead::Aes256Gcm]] {
        let (m2, exchange) = Exchange::answer(&listener, Dialer::new(&dialer, &offered).m1()).unwrap();
        assert_eq!(exchange.keys.aead(), offered[0]);
        assert_eq!(Dialer::new(&dialer, &offered[1..]).read_m2(&m2).err(), Some(HandshakeError::NoCommonAead));
    }
    assert_eq!(Exchange::answer(&listener, Dialer::new(&dialer, &[]).m1()).err(), Some(HandshakeError::NoCommonAead));
}

#[test]
fn an_x25519_key_of_small_order_is_refused_by_both_sides() {
    let one = std::array::from_fn(|i| u8::from(i == 0));
    for (target, dh_public) in [(1, [0; 32]), (1, one), (2, [0; 32]), (2, one)] {
        let result = shake(&key(1), &key(2), |number, message| match number {
            1 if target == 1 => Offer { dh_public, ..Offer::read(&message).unwrap() }.to_bytes(),
            2 if target == 2 => Answer { dh_public, ..Answer::read(&message).unwrap() }.to_bytes(),
            _ => message,
        });
        assert_eq!(result.unwrap_err(), HandshakeError::ZeroDh);
    }
}

#[test]
fn a_proof_must_be_by_the_right_key_for_the_right_side_and_node() {
    let (alice, bob, carol) = (key(1), key(2), key(3));
    let attempt = |sign: &dyn Fn(Challenge, Challenge) -> Vec<u8>, expected| {
        let dialer = Dialer::new(&hello(&alice), Aead::preferred());
        let (m2, at_bob) = Exchange::answer(&hello(&bob), dialer.m1()).unwrap();
        let at_alice = dialer.read_m2(&m2).unwrap();
        let proof = sign(at_bob.challenge(), at_alice.challenge());
        at_alice.verify(&proof, expected).err()
    };
    assert_eq!(attempt(&|his, _| his.sign(&bob), Some(bob.node_id())), None);
    assert_eq!(attempt(&|his, _| his.sign(&carol), None), Some(HandshakeError::NotItsKey));
    assert_eq!(attempt(&|_, hers| hers.sign(&bob), None), Some(HandshakeError::Signature));
    let wrong = HandshakeError::WrongNode { expected: carol.node_id(), found: bob.node_id() };
    assert_eq!(attempt(&|his, _| his.sign(&bob), Some(carol.node_id())), Some(wrong));
    assert_eq!(shake(&alice, &alice, untouched).unwrap_err(), HandshakeError::Ourselves);
}

#[test]
fn a_record_opens_only_at_its_own_position() {
    let (dialer, listener) = shake(&key(1), &key(2), untouched).unwrap();
    let (mut sealer, mut first, mut second) = (dialer.keys.sealer(1), Vec::new(), Vec::new());
    sealer.seal(&[b"first"], &mut first);
    sealer.seal(&[b"second"], &mut second);
    assert_eq!(listener.keys.opener(1).open(&mut first.clone()), Ok(&b"first"[..]));
    assert_eq!(listener.keys.opener(1).open(&mut second), Err(OpenError), "out of order");
    assert_eq!(listener.keys.opener(2).open(&mut first.clone()), Err(OpenError), "on another stream");
    assert_eq!(dialer.keys.opener(1).open(&mut first.clone()), Err(OpenError), "sent back");
    for at in 0..first.len() {
        let mut changed = first.clone();
        changed[at] ^= 1;
        assert_eq!(listener.keys.opener(1).open(&mut changed), Err(OpenError));
        assert_eq!(listener.keys.opener(1).open(&mut first.clone()[..at]), Err(OpenError));
    }
}

#[test]
fn debug_output_shows_no_secret() {
    let (dialer, _) = shake(&key(1), &key(2), untouched).unwrap();
    assert_eq!(format!("{:?}", dialer.keys), format!("Keys({})", Aead::preferred()[0].name()));
    assert_eq!(format!("{:?}", key(1)), format!("SecretKey(ml-dsa-65, {:?})", key(1).node_id()));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_changed_bit_or_cut_goes_unnoticed(target in 1..=4usize, at: prop::sample::Index, bit in 0..9u8) {
        let result = shake(&key(1), &key(2), |number, mut message| {
            let at = at.index(message.len());
            match bit {
                _ if number != target => {}
                8 => message.truncate(at),
                bit => message[at] ^= 1 << bit,
            }
            message
        });
        prop_assert!(result.is_err());
    }
}
