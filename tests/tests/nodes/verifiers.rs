//! Nodes whose embedding program checks proofs, and does so strictly, badly or slowly.

use std::sync::{Arc, Mutex, mpsc};

use animesh::{Error, Event, Node, ProofVerifier, Share};
use animesh_wire::{Message, Object, Topic};

use crate::harness::*;
use crate::plain_peer::PlainPeer;

async fn verifying(verifier: impl ProofVerifier + 'static) -> Node {
    let mut config = config();
    config.chain.verifiers.insert(1, Arc::new(verifier));
    start(config).await
}

fn envelope(body: &[u8], number: u32) -> Share {
    Share::new(1, body, &number.to_be_bytes())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_proof_that_is_false_or_makes_the_verifier_panic_costs_its_relay_neither_score_nor_credit() {
    let node = verifying(|share: &Share| match share.body() {
        b"true" => Ok(()),
        b"false" => Err("it is false".to_owned()),
        // Unlike `panic!`, this prints nothing.
        _ => std::panic::resume_unwind(Box::new(())),
    })
    .await;
    let (mut events, mut relay) = (node.events(), PlainPeer::dial(&node, 1).await);
    let mut owed = Topic::SHARES.initial_credits();
    for number in 0..owed / Topic::SHARES.cost() {
        relay.gossip(Object::Share(envelope(if number % 2 == 0 { b"false" } else { b"panic" }, number))).await;
    }
    let all_are_back = |message| {
        if let Message::Credits { topic: Topic::SHARES, credits } = message {
            owed = owed.saturating_sub(credits);
        }
        (owed == 0).then_some(())
    };
    relay.expect("every credit", all_are_back).await;
    assert_eq!(node.peers()[0].score, 0.0);

    let good = envelope(b"true", u32::MAX);
    relay.gossip(Object::Share(good.clone())).await;
    while within("the true proof", events.recv()).await.unwrap() != Event::Share(good.id()) {}
    let refusal = node.submit_share(envelope(b"panic", u32::MAX - 1)).await.unwrap_err();
    assert_eq!(refusal.to_string(), "proof refused by its verifier: the verifier panicked");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shutdown_that_runs_out_of_time_is_an_error() {
    let ((release, released), (enter, mut entered)) = (mpsc::channel::<()>(), tokio::sync::mpsc::unbounded_channel());
    let released = Mutex::new(released);
    let node = verifying(move |_: &Share| {
        _ = enter.send(());
        released.lock().unwrap().recv().map_err(|error| error.to_string())
    })
    .await;
    let peer = PlainPeer::dial(&node, 1).await;
    peer.gossip(Object::Share(envelope(b"slow", 0))).await;
    within("the verifier", entered.recv()).await;
    assert!(matches!(node.shutdown().await, Err(Error::ShutdownTimeout(_))));
    drop(release);
}
