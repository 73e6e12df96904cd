//! Transactions, shares, headers, blocks and the parts of a blob, and the CBOR beneath them.
//!
//! However an object was spelt, it has one canonical form, which reads back as the same object. What we call
//! canonical, `ciborium` reads and writes back unchanged.

use std::fmt::Debug;

use animesh_wire::cbor::{self, Decode, Encode};
use animesh_wire::*;
use ciborium::Value;

use crate::check::{holds_at_most, is_one_line};
use crate::document;
use crate::input::Input;
use crate::samples::{block, hash, tx, unhex, vectors};

pub fn run(input: &mut Input) {
    let bytes = &document::cbor(input)[..];
    if let Some(tx) = read::<Tx>(bytes) {
        assert_eq!(tx, Tx::new(TxFields::clone(&tx), tx.sig_alg(), tx.public_key(), tx.signature()));
        assert_eq!(read(&tx.cbor()), Some(tx.summary()));
        animesh_chain::blob_of(&tx);
    }
    if let Some(share) = read::<Share>(bytes) {
        assert_eq!(share.id(), Hash::of(&share.cbor()));
    }
    if let Some(header) = read::<Header>(bytes) {
        assert_eq!(read(&header.hashed_bytes()), Some(header));
        assert_eq!(serde_json::from_str::<Header>(&serde_json::to_string(&header).unwrap()).unwrap(), header);
    }
    if let Some(block) = read::<Block>(bytes) {
        assert_eq!(block.header().tx_root, merkle_root(block.txids()));
    }
    read::<TxSummary>(bytes);
    read::<BlobAnnouncement>(bytes);
    read::<BlobManifest>(bytes);
    read::<BlobChunk>(bytes);

    if cbor::is_canonical(bytes) {
        assert!(cbor::Value::parse(bytes).is_ok(), "canonical CBOR is refused");
        if is_kept_exactly(bytes)
            && let Ok(tree) = ciborium::from_reader(bytes)
        {
            let again = document::to_cbor(&tree);
            // `undefined` is read as `null`.
            assert!(again.len() == bytes.len() && again.iter().zip(bytes).all(|(a, b)| a == b || *b == 0xf7));
        }
    }
}

fn read<T: for<'a> Decode<'a> + Encode + PartialEq + Debug>(bytes: &[u8]) -> Option<T> {
    let read = holds_at_most((8 << 10) + 8 * bytes.len(), || cbor::decode::<T>(bytes));
    let object = read.map_err(is_one_line).ok()?;
    let canonical = cbor::encode(&object);
    assert!(cbor::is_canonical(&canonical), "{object:?} is not written canonically");
    assert_eq!(cbor::decode(&canonical).as_ref(), Ok(&object));
    Some(object)
}

/// Whether canonical CBOR has no tag and no float: `ciborium` turns big numbers into plain ones, and does not keep the
/// bits of a NaN.
fn is_kept_exactly(mut bytes: &[u8]) -> bool {
    use ciborium_ll::{Decoder, Header};
    while !bytes.is_empty() {
        match Decoder::from(&mut bytes).pull().unwrap() {
            Header::Tag(_) | Header::Float(_) => return false,
            Header::Bytes(Some(length)) | Header::Text(Some(length)) => bytes = &bytes[length..],
            _ => {}
        }
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (objects, chunk) = (&vectors("animica")["objects"], BlobChunk::new(vec![7; 40].into()));
    let info = BlobInfo { commitment: merkle_root_of_leaves(&[chunk.leaf()]), ns: 1, size: 40 };
    let mut unnamed: Value = ciborium::from_reader(&tx(0, 9).cbor()[..]).unwrap();
    unnamed.as_map_mut().unwrap().retain(|(key, _)| !matches!(key.as_text(), Some("hash" | "size")));
    let seeds = [
        unhex(&objects["transaction"]["cbor"]),
        unhex(&objects["share"]["cbor"]),
        unhex(&objects["header"]["cbor"]),
        unhex(&objects["header"]["hashedBytes"]),
        document::to_cbor(&unnamed),
        cbor::encode(&block(1, vec![hash(1), hash(2), hash(3)])),
        cbor::encode(&BlobAnnouncement { info, tx: hash(1) }),
        cbor::encode(&BlobManifest { info, leaves: vec![chunk.leaf()] }),
        cbor::encode(&chunk),
        b"\xbf\x01\x18\x00\x02\x5f\x41a\x41b\xff\x03\x41c\x04\x9f\xf9\x3c\x00\xc1\x20\xff\xff".to_vec(),
    ];
    seeds.map(|seed| document::unedited(&[], seed)).into()
}
