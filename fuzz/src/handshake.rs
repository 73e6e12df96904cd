//! The four handshake messages and the sealed records after them, with somebody in between who may change any.
//!
//! Left alone, the two sides agree. After any change to the key exchange, neither believes the other. A record opens
//! only if it is the next one that was sealed, byte for byte.

use animesh_chain::testing::key;
use animesh_handshake::{Aead, Dialer, Exchange, Keys, LENGTH_PREFIX, PublicKey};
use animesh_wire::{Features, Hash, Hello, NodeId, SigAlg, Version};

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::{Input, record};
use crate::samples::{unhex, vectors};

/// The most heap that reading one message takes, besides eight times its length.
const ROOM: usize = 64 << 10;

pub fn hello(side: usize) -> Hello {
    let node_id = key(side).node_id();
    Hello { version: Version::CURRENT, node_id, chain_id: 1, alg_policy_root: Hash::ZERO, features: Features::MESH }
}

pub fn run(input: &mut Input) {
    let (victim, aead) = (input.below(6), input.pick(&[Aead::Aes256Gcm, Aead::ChaCha20Poly1305]));
    if victim == 5 {
        return foreign_key(input);
    }
    let mut is_changed = false;
    let mut pass = |number, message: &[u8]| {
        let passed = if number == victim { tampered(message, input) } else { message.to_vec() };
        is_changed |= passed != message;
        passed
    };
    let dialer = Dialer::new(&hello(0), &[aead]);
    let m1 = pass(1, dialer.m1());
    let answered = holds_at_most(ROOM + 8 * m1.len(), || Exchange::answer(&hello(1), &m1));
    let Ok((m2, listener)) = answered.map_err(is_one_line) else { return assert!(is_changed) };
    let m2 = pass(2, &m2);
    let dialer = holds_at_most(ROOM + 8 * m2.len(), || dialer.read_m2(&m2));
    let Ok(dialer) = dialer.map_err(is_one_line) else { return assert!(is_changed) };
    let (m3, m4) = (pass(3, &dialer.challenge().sign(key(0))), pass(4, &listener.challenge().sign(key(1))));
    let sides = (dialer.verify(&m4, None).map_err(is_one_line), listener.verify(&m3, None).map_err(is_one_line));
    if is_changed && victim <= 2 {
        return assert!(sides.0.is_err() && sides.1.is_err(), "a changed exchange was believed");
    }
    let (Ok(dialer), Ok(listener)) = sides else { return assert!(is_changed) };
    assert_eq!((dialer.hello, listener.hello), (hello(1), hello(0)));
    records(&dialer.keys, &listener.keys, input);
}

/// The message edited, or another in its place, mostly behind its true length.
fn tampered(message: &[u8], input: &mut Input) -> Vec<u8> {
    let mut body = message[LENGTH_PREFIX..].to_vec();
    match input.below(4) {
        0 => body = document::cbor(input),
        1 => return input.record().to_vec(),
        2 => {
            let place = input.below(body.len());
            body[place] ^= input.byte();
        }
        _ => {
            let mut tree = ciborium::from_reader(&body[..]).expect("we write CBOR");
            input.list(3, |input| document::edit(&mut tree, input));
            body = document::to_cbor(&tree);
        }
    }
    [&(body.len() as u32).to_be_bytes(), &body[..]].concat()
}

fn records(sender: &Keys, receiver: &Keys, input: &mut Input) {
    let stream = input.number() as u16;
    let (mut sealer, mut opener, mut last) = (sender.sealer(stream), receiver.opener(stream), Vec::new());
    while !input.is_empty() {
        let (parts, mut sealed) = ([input.bytes(40), input.bytes(4)], Vec::new());
        sealer.seal(&parts, &mut sealed);
        let mut passed = sealed.clone();
        match input.byte() {
            1 => passed[input.below(sealed.len())] ^= input.byte(),
            2 => passed.truncate(input.below(sealed.len())),
            3 => passed = last,
            4 => return assert!(sender.opener(stream).open(&mut passed).is_err(), "a record was reflected"),
            5 => return assert!(receiver.opener(stream ^ 1).open(&mut passed).is_err(), "a record changed streams"),
            _ => {}
        }
        if passed != sealed {
            return assert!(opener.open(&mut passed).is_err(), "a changed record opened");
        }
        assert_eq!(opener.open(&mut passed), Ok(&parts.concat()[..]));
        last = sealed;
    }
}

/// A key and a signature of the right lengths, which are otherwise the fuzzer's, reach each verifier and prove nothing.
fn foreign_key(input: &mut Input) {
    let shapes = [(SigAlg::ML_DSA_65, 1952, 3309), (SigAlg::DILITHIUM3, 1952, 3309), (SigAlg::SPHINCS, 32, 7856)];
    let (alg, key_len, signature_len) = input.pick(&shapes);
    let [key, signature] = [key_len, signature_len].map(|length| {
        let mut bytes = input.record().to_vec();
        bytes.resize(length, 0);
        bytes
    });
    let key = PublicKey::parse(alg, &key).expect("any bytes of that length are a key");
    assert!(!key.verify(&NodeId::default().0, &signature));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let vectors = &vectors("animica")["handshake"];
    let mut seeds =
        vec![b"\0\0\x01\x03abc\x01d\0\x02ef\0\x03".to_vec(), b"\0\x01\x01\x03abc\x01d\x01\x05\x01".to_vec()];
    for number in 1..=4 {
        let message = unhex(&vectors[format!("m{number}")]);
        seeds.push(document::unedited(&[number, 0, 0], &message[LENGTH_PREFIX..]));
        seeds.extend([record(&[number, 0, 1], message), vec![number, 0, 2, 0, 9, 1], vec![number, 1, 3, 1, 0, 3]]);
    }
    seeds.extend((0..3).map(|alg| record(&[5, 0, alg], "key")));
    seeds
}
