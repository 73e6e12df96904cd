//! The agents' directory and circuits, between whole nodes.

use animesh::{Node, Stream};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

async fn circuit(near: &Node, far: &Node) -> (Stream, Stream) {
    let mut listener = far.overlay().listen("test/1").unwrap();
    (near.overlay().connect(far.id(), "test/1").await.unwrap(), listener.accept().await.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_arrives_whole_although_its_relay_stops_half_way() {
    let (near, far, mut relays) = (node().await, node().await, vec![node().await, node().await]);
    for relay in &relays {
        connect(&near, relay).await;
        connect(&far, relay).await;
    }
    let (mut reader, mut writer) = circuit(&near, &far).await;
    let mut data = vec![0; 6 << 20];
    StdRng::seed_from_u64(1).fill_bytes(&mut data);
    let copy = data.clone();
    tokio::spawn(async move { writer.write_all(&copy).await.unwrap() });

    let mut arrived = vec![0; 2 << 20];
    within("the first part", reader.read_exact(&mut arrived)).await.unwrap();
    relays.sort_by_key(|relay| relay.overlay().stats().relayed_bytes);
    relays.pop().unwrap().shutdown().await.unwrap();
    within("the rest", reader.read_to_end(&mut arrived)).await.unwrap();
    assert!(arrived == data);
    assert!(relays[0].overlay().stats().relayed_bytes > 2 << 20);
    assert_eq!(near.peers().len(), 1, "on regtest the ends do not dial each other");
}

#[tokio::test(flavor = "multi_thread")]
async fn ends_that_can_reach_each_other_connect_and_leave_the_relay() {
    let (relay, mut near, mut far) = (node().await, config(), config());
    // Seeds let a regtest node make connections of its own; no outbound slots keep it from making any but this one.
    near.seeds = vec![relay.listen_addrs()[0].to_string().parse().unwrap()];
    near.max_outbound = 0;
    far.peers = relay.listen_addrs();
    let (near, far) = (start(near).await, start(far).await);
    connect(&near, &relay).await;
    let (mut opened, mut accepted) = circuit(&near, &far).await;
    until(&near, "a direct connection", |near| near.peers().iter().any(|peer| peer.node_id == far.id())).await;

    tokio::spawn(async move { opened.write_all(&vec![7; 4 << 20]).await.unwrap() });
    assert_eq!(within("the stream", accepted.read_to_end(&mut Vec::new())).await.unwrap(), 4 << 20);
    assert!(relay.overlay().stats().relayed_bytes < 2 << 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_contact_that_rotates_its_keys_stays_trusted_and_a_namesake_is_not() {
    let (here, there, elsewhere) = (node().await, node().await, node().await);
    here.roster().create("bob", Vec::new(), false).unwrap();
    here.roster().trust(&there.roster().create("alice", Vec::new(), true).unwrap(), None).unwrap();
    elsewhere.roster().create("alice", Vec::new(), true).unwrap();
    connect(&here, &elsewhere).await;
    connect(&here, &there).await;

    let (mut changes, rotated) = (here.roster().changes(), there.roster().rotate("alice").unwrap());
    while here.roster().contacts("bob") != [rotated.clone()] {
        within("the new card", changes.changed()).await.unwrap();
    }
}
