//! The output of a second implementation.

use animesh_chain::testing::NOW_MS;
use animesh_chain::{HeaderInfo, Network, Target, TxVerifier, Work, dev_addresses, dev_key};
use animesh_wire::{Hash, Header, Share, Tx, merkle_root};
use serde_json::Value;

fn objects() -> Value {
    serde_json::from_str::<Value>(include_str!("../../../tests/vectors/animica.json")).unwrap()["objects"].take()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn hash(value: &Value) -> Hash {
    Hash(bytes(value).try_into().unwrap())
}

#[test]
fn dev_accounts() {
    for (n, account) in objects()["devAccounts"].as_array().unwrap().iter().enumerate() {
        assert_eq!(dev_key(n).secret(), bytes(&account["seed"]));
        assert_eq!(dev_addresses()[n].0.to_vec(), bytes(&account["address"]));
        assert_eq!(dev_addresses()[n].to_string(), account["text"]);
    }
}

#[test]
fn targets_and_work() {
    for case in objects()["difficulty"].as_array().unwrap() {
        let (target, below) = (Target::of(case["thetaMicro"].as_u64().unwrap()), hash(&case["hashBelow"]));
        let mut just_under = below;
        let last = below.0.iter().rposition(|&byte| byte != 0).unwrap();
        just_under.0[last] -= 1;
        just_under.0[last + 1..].fill(0xff);
        assert!(target.is_met_by(just_under) && !target.is_met_by(below), "{case}");
        assert_eq!(target.work(), Work(u128::from_be_bytes(bytes(&case["work"]).try_into().unwrap())));
    }
    assert_eq!(Target::of(0).highest_hash(), Hash([0xff; 32]));
}

#[test]
fn a_transaction_a_share_and_their_block() {
    let (objects, network) = (objects(), Network::regtest());
    let tx = Tx::from_cbor(&bytes(&objects["transaction"]["cbor"])).unwrap();
    assert_eq!((tx.hash(), tx.size()), (hash(&objects["transaction"]["hash"]), 5429));
    TxVerifier::new(&Network { chain_id: tx.chain_id, ..network.clone() }).verify(tx.clone()).unwrap();

    let share = Share::from_cbor(&bytes(&objects["share"]["cbor"])).unwrap();
    let near_miss = Header::from_cbor(share.body()).unwrap();
    assert_eq!((Share::of_header(&near_miss).id(), share.id()), (share.id(), hash(&objects["share"]["id"])));
    assert!(Target::of(near_miss.theta_micro - network.share_gap).is_met_by(near_miss.hash()));

    let header = Header::from_cbor(&bytes(&objects["header"]["cbor"])).unwrap();
    assert_eq!(header.hashed_bytes(), bytes(&objects["header"]["hashedBytes"]));
    assert_eq!(header.hash(), hash(&objects["header"]["hash"]));
    assert!(Target::of(header.theta_micro).is_met_by(header.hash()));
    assert_eq!((header.tx_root, header.proofs_root), (merkle_root(&[tx.hash()]), merkle_root(&[share.id()])));

    // The vectors' parent has no fields to hash, so its rule for `mixSeed` is compared on our genesis.
    let mix = |seed: Hash, hash: Hash| Hash::of_parts(&[&seed.0, &hash.0]);
    let (parent, genesis) = (&objects["parent"], HeaderInfo::genesis(&network));
    assert_eq!(header.mix_seed, mix(hash(&parent["mixSeed"]), hash(&parent["hash"])));
    let child = genesis.next_fields(&network, header.coinbase, NOW_MS);
    assert_eq!(child.mix_seed, mix(genesis.header.mix_seed, genesis.hash()));
}
