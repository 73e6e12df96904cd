//! Crowds that become peers, more of them than the node has places for.

use animesh::{Amount, Network};
use animesh_chain::testing;
use animesh_wire::limits::{MAX_PAYLOAD, MAX_TX_PAYLOAD};
use animesh_wire::{ByeCode, Codec, Flags, Hash, Kind, Message, MessageId, TxFields, Want, to_hex};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::rogue::Rogue;
use super::*;

/// More than the default of 128 inbound places.
const FULL_HOUSE: usize = 140;
/// The one-way streams that a peer may open.
const STREAMS: u16 = 32;

#[test]
fn quic_streams_that_are_never_used_or_have_gaps() {
    let (scene, zeros) = (Scene::new(""), vec![0; 256 << 10]);
    let [port, ..] = scene.ports();
    let member = |n| {
        let mut rogue = Rogue::ready(port);
        let quic = rogue.pipe.quic();
        let streams = Vec::from_iter((0..STREAMS).map_while(|_| quic.open().ok()));
        // The first packet is lost and never sent again, so that nothing behind it can be read.
        streams.iter().for_each(|&stream| _ = quic.queue(stream, &[0x80]));
        if n % 2 == 0 {
            drop(quic.packets());
            let queued: usize = streams.iter().map(|&stream| quic.queue(stream, &zeros)).sum();
            assert!(queued <= 1 << 20, "the node took {queued} bytes that it cannot read");
        }
        quic.flush();
        rogue
    };
    scene.withstands(Transport::Quic, FULL_HOUSE, member);
    assert!(scene.growth_mib() >= 16, "the node was not made to hold anything");
    scene.ends_within("QUIC streams with gaps", 160);
}

#[test]
fn quic_streams_that_each_hold_half_a_record() {
    let scene = Scene::new("");
    // Just over half of the longest record, for which a buffer grows to the whole length.
    let half = [&(512u32 << 10).to_be_bytes()[..], &vec![0; 257 << 10]].concat();
    let (holders, ends) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
    let [port, ..] = scene.ports();
    let member = |n: usize| {
        let mut rogue = Rogue::ready(port);
        for id in 0x8000..0x8000 + STREAMS {
            let quic = rogue.pipe.quic();
            let stream = quic.open().unwrap();
            quic.write(stream, &[&id.to_be_bytes(), &half[..]].concat()).unwrap();
        }
        let mut holders = holders.lock().unwrap();
        holders.push((n, rogue));
        holders.retain_mut(|(number, rogue)| {
            rogue.keep_alive().map_err(|bye| ends.lock().unwrap().push((*number, n, bye))).is_ok()
        });
    };
    scene.withstands(Transport::Quic, 16, member);
    // Each holds 13 MiB beyond its own, so the tenth does not fit in the 128 MiB that they share.
    let ends = ends.into_inner().unwrap();
    assert!(matches!(ends[..], [(0, 9..=10, _), ..]) && holders.into_inner().unwrap().len() <= 10, "{ends:?}");
    assert!(ends.iter().flat_map(|(.., bye)| bye).all(|bye| bye.code == ByeCode::RATE_LIMIT), "{ends:?}");
    scene.ends_within("unfinished records", 256);
}

#[test]
fn decompression_bombs_and_cbor_that_claims_gigabytes() {
    let scene = Scene::new("");
    let (bomb, legal) =
        (zstd::encode_all(std::io::Read::take(std::io::repeat(0), 1 << 30), 1).unwrap(), vec![0; MAX_PAYLOAD]);
    let legal = Codec::Zstd.compress(&legal).unwrap();
    let huge =
        |major: u8| [&b"\xa2\x64kind\x01\x66hashes"[..], &[major << 5 | 27], &(1u64 << 36).to_be_bytes()].concat();
    let ports = scene.ports();
    let member = |n: usize| {
        let mut rogue = Rogue::ready(ports[n % 3]);
        for _ in 0..50 {
            rogue.send_frame(MessageId(999), Flags::COMPRESSED, &legal).unwrap();
        }
        let code = if n.is_multiple_of(2) {
            rogue.send_frame(MessageId::INV, Flags::COMPRESSED, &bomb).unwrap();
            ByeCode::EXPANSION
        } else {
            // Byte strings, text, arrays and maps.
            let claims = (0..10).flat_map(|i| rogue.record(MessageId::INV, Flags::default(), &huge(2 + i % 4)));
            let claims = Vec::from_iter(claims);
            rogue.pipe.send(&claims).unwrap();
            ByeCode::GENERIC
        };
        assert_eq!(rogue.bye().unwrap().code, code);
        rogue
    };
    scene.withstands(Transport::Tcp, FULL_HOUSE, member);
    scene.ends_within("bombs and false lengths", 32);
}

#[test]
fn the_same_large_block_over_and_over() {
    let (scene, key, mut random) = (Scene::new(""), testing::key(0), StdRng::seed_from_u64(1));
    let submit = |nonce| {
        let mut payload = vec![0; MAX_TX_PAYLOAD];
        random.fill_bytes(&mut payload);
        let plain = testing::fields(&Network::regtest(), key.address(), key.address(), nonce, Amount(1));
        let tx = key.sign_tx(TxFields {
            gas: TxFields::least_gas(payload.len()),
            fee: Amount::ANM,
            payload: payload.into(),
            ..plain
        });
        scene.node.rpc().call("tx.sendRawTransaction", json!([to_hex(&tx.cbor())])).unwrap();
        tx.hash()
    };
    let txs: Vec<Hash> = (0..32).map(submit).collect();
    let head = scene.node.rpc().call("miner.mine", json!([1])).unwrap();
    let block: Hash = text(&head["hash"]).parse().unwrap();
    // Each asks for 400 MiB, and takes no more of it than its first frames.
    let ports = scene.ports();
    let member = |n: usize| {
        let mut rogue = Rogue::ready(ports[n % 3]);
        for _ in 0..100 {
            rogue.send(&Message::GetBlocks { hashes: vec![block], max: 1 })?;
            rogue.send(&Message::GetData { kind: Kind::TX, hashes: txs.clone(), want: Want::ALL })?;
        }
        std::io::Result::Ok(rogue)
    };
    scene.withstands(Transport::Quic, FULL_HOUSE, member);
    assert!(scene.growth_mib() >= 64, "the node was not made to hold anything");
    scene.ends_within("requests for one block", 384);
}
