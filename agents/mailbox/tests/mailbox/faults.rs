//! Reconnects, crashes, idleness and greed.

use std::time::Duration;

use animesh_mailbox::{Mailbox, Options, StoreError};
use serde_json::json;

use crate::harness::{Server, options, until, websocket};

#[tokio::test]
async fn what_was_acknowledged_is_in_the_file_and_both_sides_resume() {
    let dir = tempfile::tempdir().unwrap();
    let (path, copy) = (dir.path().join("db"), dir.path().join("copy"));
    let server = Server::start(Some(&path), Options::default()).await;
    let mut lonely = server.side("l").await;
    lonely.enter("9").await;
    lonely.close("happy").await;
    let (mut a, mut b) = (server.side("a").await, server.side("b").await);
    let mailbox = a.enter("1").await;
    b.enter("1").await;
    a.ask(json!({"type": "release"})).await;
    a.tell(json!({"type": "add", "phase": "p", "body": "01"})).await;
    // A copy of the open file is what a crash at this moment would leave.
    std::fs::copy(&path, &copy).unwrap();

    let server = Server::start(Some(&copy), Options::default()).await;
    let (mut a, mut b) = (server.side("a").await, server.side("b").await);
    assert_eq!(b.enter("1").await, mailbox);
    assert_eq!(b.next().await["body"], "01");
    assert_eq!(a.claim("1").await["error"], "reclaimed");
    assert_eq!(a.ask(json!({"type": "release", "nameplate": "1"})).await["type"], "released");
    assert_eq!(b.list().await, json!([{"id": "1"}]));
    for id in [mailbox, json!("never was")] {
        assert_eq!(server.side("a").await.ask(json!({"type": "close", "mailbox": id})).await["type"], "closed");
    }
    b.close("happy").await;
    server.stop().await;

    let usage = Mailbox::open(Some(&copy), Options::default()).unwrap().usage();
    assert_eq!((usage.mailboxes, usage.nameplates, json!(usage.moods)), (0, 0, json!({"happy": 1, "lonely": 1})));
}

/// The fixture was written by version 0.1.0. It is never made anew: a new format gets a fixture of its own.
#[tokio::test]
async fn the_first_version_s_file_opens() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    std::fs::write(&path, zstd::decode_all(&include_bytes!("../fixtures/v1.redb.zst")[..]).unwrap()).unwrap();
    let server = Server::start(Some(&path), options(|it| it.mailboxes_per_address = 2)).await;
    assert_eq!((server.mailbox.usage().mailboxes, server.moods()), (2, json!({"scary": 1})));
    assert_eq!(server.side("a").await.claim("7").await["error"], "reclaimed");
    let mut b = server.side("b").await;
    assert_eq!(b.enter("7").await, "2b37c82a91d53bcd2bf5c073");
    for expected in [["a", "pake", "01ff", "1"], ["b", "version", "02", "2"]] {
        let message = b.next().await;
        assert_eq!(["side", "phase", "body", "id"].map(|key| &message[key]), expected);
    }
    let mut maker = server.connect(Some("192.0.2.1")).await.bound("other", "c").await;
    assert!(maker.claim("1").await["error"].to_string().contains("too many"));
    maker.tell(json!({"type": "open", "mailbox": "m"})).await;
    assert_eq!(maker.next().await["body"], "03");
}

/// These were copied from the server of version 0.1.0, while it ran and after it had stopped.
#[tokio::test]
async fn the_released_server_s_files_open_whole_before_and_after_their_migration() {
    for packed in
        [&include_bytes!("../fixtures/v1-killed.redb.zst")[..], include_bytes!("../fixtures/v1-closed.redb.zst")]
    {
        let dir = tempfile::tempdir().unwrap();
        let (path, migrated) = (dir.path().join("db"), dir.path().join("migrated"));
        std::fs::write(&path, zstd::decode_all(packed).unwrap()).unwrap();
        for file in [&path, &migrated] {
            let server = Server::start(Some(file), Options::default()).await;
            if file == &path {
                std::fs::copy(&path, &migrated).unwrap();
            }
            assert_eq!((server.mailbox.usage().nameplates, server.moods()), (2, json!({"scary": 1})));
            let (mut b, mut d) = (server.side("b").await, server.side("d").await);
            b.enter("7").await;
            for number in 0..20 {
                assert_eq!(b.next().await["body"], format!("{number:02x}").repeat(200));
            }
            d.enter("8").await;
            assert_eq!(d.next().await["body"], "c0ffee");
        }
    }
}

#[test]
fn a_newer_or_foreign_file_is_refused_untouched() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let db = redb::Database::create(&path).unwrap();
    let writing = db.begin_write().unwrap();
    writing.open_table(redb::TableDefinition::<&str, u32>::new("mailbox-meta")).unwrap().insert("version", 3).unwrap();
    writing.commit().unwrap();
    drop(db);
    let refusal = || {
        let before = std::fs::read(&path).unwrap();
        let error = Mailbox::open(Some(&path), Options::default()).err().unwrap();
        assert!(std::fs::read(&path).unwrap() == before);
        error
    };
    assert!(matches!(refusal(), StoreError::NewerVersion { found: 3, .. }));
    std::fs::write(&path, [7; 5000]).unwrap();
    assert!(matches!(refusal(), StoreError::Damaged(_)));
}

#[tokio::test]
async fn only_what_nobody_listens_to_is_pruned() {
    let server = Server::start(None, options(|it| it.prune_after = Duration::from_millis(100))).await;
    let mut listener = server.side("a").await;
    listener.tell(json!({"type": "open", "mailbox": "m"})).await;
    server.side("b").await.claim("2").await;
    until(|| server.moods() == json!({"pruney": 1})).await;
    assert_eq!((listener.list().await, listener.add("01").await["body"].take()), (json!([]), json!("01")));
    drop(listener);
    until(|| server.moods() == json!({"pruney": 2})).await;
}

#[tokio::test]
async fn caps_follow_the_client_behind_a_proxy() {
    let server =
        Server::start(None, options(|it| (it.mailboxes_per_address, it.connections_per_address) = (2, 3))).await;
    let from = async |ip| server.connect(Some(ip)).await.bound("app", "a").await;
    let mut greedy = [from("192.0.2.1").await, from("192.0.2.1").await, from("192.0.2.1").await];
    assert!(websocket(server.address, Some("192.0.2.1")).await.unwrap_err().to_string().contains("429"));
    greedy[0].enter("1").await;
    greedy[1].claim("2").await;
    assert!(greedy[2].claim("3").await["error"].as_str().unwrap().contains("too many nameplates"));
    assert_eq!(from("192.0.2.2").await.claim("3").await["type"], "claimed");
    greedy[0].close("lonely").await;
    assert_eq!(greedy[2].claim("4").await["type"], "claimed");
}

#[tokio::test]
async fn a_mailbox_fills_up() {
    let server = Server::plain().await;
    let (mut client, body) = (server.side("a").await, "00".repeat(500_000));
    client.enter("1").await;
    for _ in 0..8 {
        assert_eq!(client.add(&body).await["type"], "message");
    }
    assert_eq!(client.add(&body).await["error"], "the mailbox is full");
}
