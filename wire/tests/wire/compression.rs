//! When frames are compressed, and what a compressed one may not do.

use animesh_wire::limits::{MAX_EXPANSION, MAX_PAYLOAD};
use animesh_wire::{ByeCode, Codec, DecodeError, Features, Flags, Message, MessageId, Object};

use crate::support::{carry, fault, frame_header, gossip, hashes, header, noise, tx};

const CODECS: [(Codec, Features); 2] = [(Codec::Zstd, Features::ZSTD), (Codec::Snappy, Features::SNAPPY)];

/// Compresses as another implementation might, whether it pays or not.
fn pack(codec: Codec, plain: &[u8]) -> Vec<u8> {
    match codec {
        // A stream, whose frame does not state its size.
        Codec::Zstd => zstd::stream::encode_all(plain, 3).unwrap(),
        Codec::Snappy => snap::raw::Encoder::new().compress_vec(plain).unwrap(),
    }
}

fn receive_packed(id: MessageId, packed: &[u8], features: Features) -> Result<Option<Message>, DecodeError> {
    Message::from_frame(&frame_header(id, Flags::COMPRESSED, packed), packed, features)
}

fn is_compressed(message: &Message, features: Features) -> bool {
    message.encode().frame(1, features).0.flags.has(Flags::COMPRESSED)
}

#[test]
fn zstd_is_preferred() {
    assert_eq!(Codec::agreed(Features::ZSTD | Features::SNAPPY), Some(Codec::Zstd));
    assert_eq!(Codec::agreed(Features::SNAPPY | Features::MESH), Some(Codec::Snappy));
    assert_eq!(Codec::agreed(Features::MESH), None);
}

#[test]
fn only_what_shrinks_is_compressed() {
    let shrinks = [gossip(Object::Tx(tx(vec![7; 50_000]))), Message::Headers(vec![header(&[], &[]); 100])];
    let does_not = [gossip(Object::Tx(tx(noise(50_000)))), Message::GetBlocks { hashes: hashes(100), max: 1 }];
    for (_, features) in CODECS {
        for message in &shrinks {
            assert!(is_compressed(message, features) && !is_compressed(message, Features::NONE));
            assert_eq!(carry(message, features).unwrap().as_ref(), Some(message));
        }
        assert!(!does_not.iter().any(|message| is_compressed(message, features)));
    }
}

#[test]
fn one_message_serves_peers_with_different_codecs() {
    let encoded = gossip(Object::Tx(tx(vec![7; 50_000]))).encode();
    let [zstd, snappy] = CODECS.map(|(_, features)| {
        let (header, carried) = encoded.frame(1, features);
        assert_eq!(header, frame_header(encoded.id, Flags::COMPRESSED, carried));
        carried
    });
    assert_eq!(zstd::stream::decode_all(zstd).unwrap(), encoded.payload.bytes()[..]);
    assert_eq!(snap::raw::Decoder::new().decompress_vec(snappy).unwrap(), encoded.payload.bytes()[..]);
}

#[test]
fn a_peer_may_compress_what_we_would_not() {
    let encoded = Message::Ack(1).encode();
    for (codec, features) in CODECS {
        let packed = pack(codec, encoded.payload.bytes());
        assert_eq!(receive_packed(encoded.id, &packed, features), Ok(Some(Message::Ack(1))));
        assert_eq!(receive_packed(encoded.id, &packed, Features::NONE), Err(DecodeError::Compression));
    }
}

#[test]
fn a_bomb_earns_bye_431() {
    for (codec, features) in CODECS {
        assert_eq!(codec.decompress(&pack(codec, &vec![0; MAX_PAYLOAD])).unwrap().len(), MAX_PAYLOAD);
        for size in [MAX_PAYLOAD + 1, 4 << 20] {
            let error = fault(receive_packed(MessageId::DATA, &pack(codec, &vec![0; size]), features));
            assert_eq!((error.fatal(), error.to_string().as_str()), (Some(ByeCode(431)), "expansion"));
        }
    }
    let states_its_size = zstd::bulk::compress(&vec![0; 4 << 20], 1).unwrap();
    let many_frames = pack(Codec::Zstd, &[0; 4096]).repeat(65);
    for bomb in [states_its_size, many_frames] {
        assert_eq!(Codec::Zstd.decompress(&bomb), Err(DecodeError::Expansion));
    }
}

#[test]
fn compression_may_add_one_kib_and_no_more() {
    let plain = noise(400);

    // zstd passes over a skippable frame.
    let zstd = |excess: usize| {
        let packed = pack(Codec::Zstd, &plain);
        let padding = plain.len() + excess - packed.len() - 8;
        [packed, vec![0x50, 0x2a, 0x4d, 0x18], (padding as u32).to_le_bytes().into(), vec![0; padding]].concat()
    };
    assert_eq!(Codec::Zstd.decompress(&zstd(MAX_EXPANSION)).as_ref(), Ok(&plain));
    assert_eq!(Codec::Zstd.decompress(&zstd(MAX_EXPANSION + 1)), Err(DecodeError::Expansion));

    // Two bytes of length, then each byte as a literal of its own.
    let snappy = |n: usize| [vec![n as u8 | 0x80, (n >> 7) as u8], [0, 7].repeat(n)].concat();
    assert_eq!(Codec::Snappy.decompress(&snappy(MAX_EXPANSION - 2)), Ok(vec![7; MAX_EXPANSION - 2]));
    assert_eq!(Codec::Snappy.decompress(&snappy(MAX_EXPANSION - 1)), Err(DecodeError::Expansion));
}

#[test]
fn damage_drops_the_message_and_keeps_the_connection() {
    for (codec, _) in CODECS {
        let packed = pack(codec, &noise(400));
        let error = fault(codec.decompress(&packed[..200]));
        assert_eq!((error.fatal(), error), (None, DecodeError::Compression));
        assert_eq!(codec.decompress(&packed), Ok(noise(400)));
    }
}
