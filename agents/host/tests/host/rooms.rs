//! Rooms through the typed API, between two endpoints on loopback.

use animesh_host::HostError;
use animesh_host::rooms::{Membership, RoomError};

use crate::agents::{Pair, pair, soon};

#[tokio::test]
async fn a_message_travels_on_the_topic_and_a_removal_ends_a_read() {
    let Pair { endpoints, hosts: _hosts, alice, bob } = pair().await;
    let ours = bob.create_room("ops").await.unwrap();
    ours.add(&alice.card().agent_id()).await.unwrap();
    let theirs = soon(async {
        loop {
            if let Ok(room) = alice.room("ops").await {
                break room;
            }
        }
    });
    let theirs = theirs.await;
    assert_eq!(theirs.status().await.unwrap().state, Membership::Joined);

    // A stream may bring the first ones, while the topic's mesh forms.
    let mut after = 0;
    let exchange = async {
        while endpoints[0].topics().list().iter().all(|topic| topic.delivered == 0) {
            let sent = ours.send(format!("number {after}")).await.unwrap();
            assert_eq!(sent.from, bob.card().agent_id());
            assert_eq!(theirs.read(after).await.unwrap(), [sent]);
            after += 1;
        }
    };
    soon(exchange).await;
    assert!(endpoints[0].topics().list().iter().all(|topic| !topic.name.contains("ops")));

    let (read, removal) = soon(async { tokio::join!(theirs.read(after), ours.remove("alice")) }).await;
    removal.unwrap();
    assert!(matches!(read, Err(HostError::Room(RoomError::Removed(_)))), "{read:?}");
}
