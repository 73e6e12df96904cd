//! Each wrong message gets its error, and is held against the right agent or against none.

use super::raw::{Raw, ask_a_script, changed, code, knock, message};
use super::*;
use crate::codes::Stage;
use crate::crypto::Secret;
use crate::dialect::{Dialect, Wishp};
use crate::limits::MAX_WISH;
use crate::pack::{self, Bytes};

#[tokio::test]
async fn a_wrong_knock_gets_its_error() {
    use ErrorCode::*;
    for (wrong, expected) in [
        (message(1, 1, json!({"c": 9})), InvalidFormat),
        (message(1, 1, json!({"c": 1, "prev": "x".repeat(201)})), InvalidFormat),
        (message(3, 1, json!({"task": {}})), InvalidFormat),
        (json!("hello"), InvalidFormat),
        (message(1, 1, json!({"c": 1, "pad": "x".repeat(2048)})), MessageTooLarge),
        (message(1, 2, json!({"c": 1})), CounterMismatch),
        (changed(knock(), 3, identity("eve").id()), AuthenticationFailed),
        (changed(knock(), 4, "carol"), AuthenticationFailed),
    ] {
        assert_eq!(code(Raw::new(&Bob::new(echo)).say(&wrong).await), expected, "{wrong}");
    }
}

#[tokio::test]
async fn a_wrong_wish_gets_its_error_and_harms_no_other_conversation() {
    use ErrorCode::*;
    let wish = |payload| message(3, 3, payload);
    let good = wish(json!({"rev": 0, "task": {}}));
    for (wrong, expected) in [
        (wish(json!({"rev": 0})), InvalidFormat),
        (wish(json!({"task": "text"})), InvalidFormat),
        (wish(json!({"rev": 1, "task": {}})), InvalidFormat),
        (wish(json!({"sel_opt": 1, "task": {}})), InvalidFormat),
        (changed(good.clone(), 0, 6), InvalidFormat),
        (changed(good.clone(), 0, 99), InvalidFormat),
        (wish(json!({"task": {"data": "x".repeat(MAX_WISH)}})), MessageTooLarge),
        (message(7, 3, json!({"fb": "x".repeat(4096)})), MessageTooLarge),
        (changed(good.clone(), 1, 2), ReplayDetected),
        (changed(good.clone(), 1, u32::MAX), CounterMismatch),
        (changed(good.clone(), 3, identity("eve").id()), AuthenticationFailed),
    ] {
        let bob = Bob::new(echo);
        let (mut other, mut raw) = (Raw::welcomed(&bob).await, Raw::welcomed(&bob).await);
        assert_eq!(code(raw.say(&wrong).await), expected, "{:.200}", wrong.to_string());
        assert_eq!(other.say(&changed(good.clone(), 1, 9)).await.unwrap().counter, 10);
    }
}

#[tokio::test]
async fn damaged_bytes_get_their_errors() {
    let (bob, good) = (Bob::new(echo), pack::encode(&message(3, 3, json!({"task": {}})), Bytes::Bin));
    let mut raw = Raw::welcomed(&bob).await;
    let mut flipped = raw.seal(&good);
    flipped[9] ^= 1;
    assert_eq!(code(raw.write(&flipped).await), ErrorCode::EncryptionFailed);
    for plain in [&good[..good.len() - 1], &[&good[..], &[0]].concat(), &[0xc1]] {
        let mut raw = Raw::welcomed(&bob).await;
        let sealed = raw.seal(plain);
        assert_eq!(code(raw.write(&sealed).await), ErrorCode::InvalidFormat);
    }
    assert_eq!(code(Raw::welcomed(&bob).await.write(b"\x92\x03\xc4\x00").await), ErrorCode::InvalidFormat);
    assert_eq!(
        code(Raw::welcomed(&bob).await.write(b"\x92\x02\xc6\xff\xff\xff\xff").await),
        ErrorCode::MessageTooLarge
    );
    for junk in [&b"GET / HTTP/1.1\r\n"[..], b"\x92\x02\xc4\x00", b"\x92\x02\xc6\xff\xff\xff\xff"] {
        assert_eq!(Raw::new(&bob).write(junk).await, None);
    }
}

#[tokio::test]
async fn a_stale_or_repeated_knock_is_dropped_and_held_against_nobody() {
    let bob = Bob::new(echo);
    for off in [-310, 310] {
        assert_eq!(Raw::new(&bob).say(&changed(knock(), 2, unix_now().wrapping_add_signed(off))).await, None);
    }
    let mut raw = Raw::new(&bob);
    let recorded = raw.seal(&pack::encode(&knock(), Bytes::Bin));
    assert!(raw.write(&recorded).await.is_some());
    for _ in 0..120 {
        assert_eq!(Raw::new(&bob).write(&recorded).await, None);
    }
    assert_eq!(res(bob.ask(json!({})).await), json!({}));
}

#[tokio::test]
async fn violations_block_a_key_but_a_claimed_name_blocks_only_its_claimant() {
    let bob = Bob::with(Arc::new(echo), |policy| policy.wishp = true);
    for _ in 0..5 {
        let mut raw = Raw { dialect: Dialect::Wishp(Wishp::new(Secret::generate())), ..Raw::new(&bob) };
        assert_eq!(code(raw.say(&message(1, 1, json!({"c": 0}))).await), ErrorCode::InvalidFormat);
    }
    assert_eq!(reason(bob.ask_in_wishp("alice").await), Reason::Blocked);
    for _ in 0..3 {
        let oversized = message(3, 3, json!({"task": {"data": "x".repeat(MAX_WISH)}}));
        assert_eq!(code(Raw::welcomed(&bob).await.say(&oversized).await), ErrorCode::MessageTooLarge);
    }
    let mut raw = Raw::new(&bob);
    assert_eq!(raw.say(&knock()).await.unwrap().payload, payload(json!({"st": 2, "r": 10, "msg": "You are blocked"})));
    assert_eq!(raw.write(&[]).await.unwrap().stage, Stage::Thank);
    bob.agent.blocklist().send_modify(|list| assert!(list.unblock(identity("alice").id())));
    assert_eq!(res(bob.ask(json!({})).await), json!({}));
}

#[tokio::test(start_paused = true)]
async fn the_requester_holds_a_responder_to_the_same_rules() {
    let (welcome, grant) = ((2, 2, json!({"st": 1})), (4, 4, json!({"st": 1})));
    let flood = (5..200).map(|counter| (5, counter, json!({"prog": 1})));
    for (replies, expected) in [
        (vec![], ErrorCode::Timeout),
        (vec![(2, 2, json!({"st": 7}))], ErrorCode::InvalidFormat),
        (vec![welcome.clone(), (6, 4, json!({"ok": true}))], ErrorCode::InvalidFormat),
        (vec![welcome.clone(), grant.clone(), (6, 4, json!({"ok": true}))], ErrorCode::ReplayDetected),
        (vec![welcome.clone(), grant.clone(), (5, 5, json!({"msg": "x".repeat(2048)}))], ErrorCode::MessageTooLarge),
        (
            [welcome.clone()]
                .into_iter()
                .chain((0..4).map(|n| (4, 4 + 2 * n, json!({"st": 4, "counter": {"opts": [{"id": 1}]}}))))
                .collect(),
            ErrorCode::InvalidFormat,
        ),
        ([welcome, grant].into_iter().chain(flood).collect(), ErrorCode::ResourceExhausted),
    ] {
        let (fault, heard) = ask_a_script(replies, Some(Duration::from_millis(500))).await;
        assert_eq!(fault.code, expected);
        assert!(expected != ErrorCode::ReplayDetected || heard.last() == Some(&Stage::Error), "{heard:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_thank_or_a_replay_ends_the_connection_at_once() {
    let bob = Bob::new(echo);
    for (last, answers) in [(message(7, 3, json!({"ctx": 2})), 0), (message(3, 1, json!({"task": {}})), 1)] {
        let (mut raw, start) = (Raw::welcomed(&bob).await, tokio::time::Instant::now());
        let heard = [raw.say(&last).await, raw.write(&[]).await];
        assert_eq!((heard.iter().flatten().count(), start.elapsed()), (answers, Duration::ZERO));
    }
}

#[tokio::test]
async fn an_error_is_answered_with_thanks_and_a_hang_up_is_a_lost_connection() {
    let bob = Bob::new(echo);
    let thank = Raw::welcomed(&bob).await.say(&message(255, 3, json!({"code": 6}))).await.unwrap();
    assert_eq!((thank.stage, &thank.payload["ctx"]), (Stage::Thank, &json!(3)));
    let impostor = Peer::Known(Identity::new("bob", &[5; 32]).unwrap().contact().clone());
    let fault = ask(bob.connect(), &identity("alice"), &impostor, task(json!({})), &mut ()).await.unwrap_err();
    assert_eq!(fault.code, ErrorCode::ConnectionLost);
}
