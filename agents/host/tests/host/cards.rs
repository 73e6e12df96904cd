//! Cards, and what cannot be done to one.

use animesh_host::card::{AgentKey, Card, CardError, ExtendedCard};
use animesh_wire::cbor;
use serde_json::json;

use crate::directory::agent;

#[test]
fn a_card_reads_back_from_json_and_cbor() {
    let card = agent("alice", 1).card().clone();
    assert_eq!(serde_json::from_value::<Card>(json!(card)).unwrap(), card);
    assert_eq!(cbor::decode::<Card>(&cbor::encode(&card)).unwrap(), card);
    assert_eq!(card.mxp_id().get_version_num(), 8);
}

#[test]
fn no_field_can_be_changed_or_taken_from_another_card() {
    let (alice, mallory) = (json!(agent("alice", 1).card()), json!(agent("mallory", 2).card()));
    let changes = [("capabilities", json!(["pay"])), ("issued", json!(2)), ("version", json!(2))];
    let borrowed = mallory.as_object().unwrap().iter().filter(|(key, value)| alice[key] != **value);
    for (key, value) in borrowed.map(|(key, value)| (key.as_str(), value.clone())).chain(changes) {
        let mut forged = alice.clone();
        forged[key] = value;
        assert!(serde_json::from_value::<Card>(forged).is_err(), "{key}");
    }
}

#[test]
fn the_extension_is_beside_the_claims_and_stays_out_of_the_directory() {
    let card = agent("alice", 1).card().clone();
    let plain: Card = cbor::decode(&cbor::encode(&card)).unwrap();
    let mut without = json!(card);
    without.as_object_mut().unwrap().remove("extension").unwrap();
    assert_eq!((json!(plain), &without["version"]), (without.clone(), &json!(1)));
    let ExtendedCard(extended) = cbor::decode(&cbor::encode(&ExtendedCard(card.clone()))).unwrap();
    assert_eq!(json!(extended), json!(card));
}

#[test]
fn a_name_can_never_be_a_path_or_a_flag() {
    for name in ["", "..", "a/b", "a b", "-x", "é", &"a".repeat(33)] {
        assert_eq!(AgentKey::generate(name, Vec::new(), 1).err(), Some(CardError::Name), "{name}");
    }
    assert_eq!(AgentKey::generate("a", vec!["\x1b".into()], 1).err(), Some(CardError::Capabilities));
}

#[test]
fn rotation_keeps_the_identity_and_changes_the_rest() {
    let before = agent("alice", 1);
    let after = before.rotated(0);
    let (old, new) = (before.card(), after.card());
    assert_eq!((old.identity(), old.mxp_id()), (new.identity(), new.mxp_id()));
    assert!(new.issued() > old.issued() && old.moltcomm_id() != new.moltcomm_id() && old.agent_id() != new.agent_id());
    assert!(AgentKey::restore(old.clone(), after.ml_dsa_seed(), after.ed25519_seed()).is_err());
}
