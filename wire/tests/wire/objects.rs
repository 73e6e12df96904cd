//! An object that decodes agrees with itself.

use animesh_wire::limits::BLOB_CHUNK;
use animesh_wire::{
    BlobChunk, BlobInfo, BlobManifest, Block, DecodeError, Hash, Header, Share, Tx, cbor, merkle_leaf, merkle_root,
};

use crate::support::{Cbor, block, bytes, edited, fault, hashes, header, tx};

#[test]
fn a_stated_hash_or_size_must_be_right() {
    let sent = tx(b"hi".into()).cbor();
    let changed = |key, value| fault(Tx::from_cbor(&edited(&sent, &[key], value)));
    assert!(matches!(changed("hash", bytes(Hash::ZERO)), DecodeError::WrongHash { .. }));
    assert!(matches!(changed("nonce", Cbor::Integer(4)), DecodeError::WrongHash { .. }));
    assert!(matches!(changed("size", Cbor::Integer(1)), DecodeError::WrongSize { stated: 1, .. }));

    let header = edited(&cbor::encode(&header(&[], &[])), &["nonce"], Cbor::Integer(0));
    assert!(matches!(fault(Header::from_cbor(&header)), DecodeError::WrongHash { .. }));

    let chunk = edited(&cbor::encode(&BlobChunk::new("one".into())), &["data"], bytes("two"));
    assert!(matches!(fault(cbor::decode::<BlobChunk>(&chunk)), DecodeError::WrongHash { .. }));
}

#[test]
fn the_hash_and_size_are_those_of_the_other_fields() {
    let tx = tx(b"hi".into());
    let hashed = edited(&edited(&tx.cbor(), &["hash"], None), &["size"], None);
    assert_eq!((tx.hash(), tx.size()), (Hash::of(&hashed), hashed.len() as u64));
    assert_eq!(Tx::from_cbor(&hashed).unwrap().cbor(), tx.cbor());
}

#[test]
fn an_error_names_the_field() {
    let sent = tx(Vec::new()).cbor();
    let error = |key, value| Tx::from_cbor(&edited(&sent, &[key], value)).unwrap_err().to_string();
    for key in ["chainId", "from", "nonce", "gas", "fee", "value", "payload", "sigAlg", "pubkey", "signature"] {
        assert_eq!(error(key, None), format!("the field `{key}` is missing"));
    }
    assert_eq!(error("to", Some(bytes([0; 33]))), "in `to`: expected 34 bytes, found 33");
    assert_eq!(error("fee", Some(Cbor::Integer(-1))), "in `fee`: expected an integer that fits u64");
    assert_eq!(error("sigAlg", Some(Cbor::Integer(0x1_1003))), "in `sigAlg`: expected an integer that fits u16");
    assert_eq!(error("payload", Some(Cbor::Text(String::new()))), "in `payload`: expected a byte string");
}

#[test]
fn a_summary_leaves_out_the_body() {
    let tx = tx(b"hi".into());
    let bodiless =
        ["payload", "pubkey", "signature"].iter().fold(tx.cbor().to_vec(), |cbor, key| edited(&cbor, &[key], None));
    assert_eq!(cbor::encode(&tx.summary()), bodiless);
}

#[test]
fn lists_must_match_their_roots() {
    let sent = cbor::encode(&block(3, 3));
    let [a, b, c] = <[Hash; 3]>::try_from(hashes(3)).unwrap();
    for (key, root) in [("txids", "txRoot"), ("proofids", "proofsRoot")] {
        for list in [&[][..], &[a, b], &[b, a, c], &[a, b, c, c]] {
            let changed = edited(&sent, &[key], Cbor::Array(list.iter().map(bytes).collect()));
            assert_eq!(fault(cbor::decode::<Block>(&changed)), DecodeError::WrongRoot(root));
        }
    }
    assert_eq!(Block::empty(*block(1, 0).header()), None);
    assert_eq!(Block::empty(*block(0, 0).header()), Some(block(0, 0)));
}

#[test]
fn an_envelope_needs_a_nullifier() {
    let error = fault(Share::from_cbor(&Share::new(1, b"proof", b"").cbor()));
    assert_eq!(error.to_string(), "expected a nullifier that is not empty");
}

#[test]
fn a_manifest_must_match_its_commitment_and_size() {
    let chunks = ["one", "two", "three"];
    let info = BlobInfo { commitment: merkle_root(&chunks), ns: 0, size: 2 * BLOB_CHUNK as u64 + 5 };
    let leaves = chunks.map(|chunk| merkle_leaf(chunk.as_bytes())).to_vec();
    let read = |info, leaves| cbor::decode::<BlobManifest>(&cbor::encode(&BlobManifest { info, leaves }));
    assert!(read(info, leaves.clone()).is_ok());
    assert!(read(info, hashes(3)).is_err());
    for size in [2, 4].map(|chunks| chunks * BLOB_CHUNK as u64) {
        assert!(read(BlobInfo { size, ..info }, leaves.clone()).is_err());
    }
}
