//! Each wrong message gets its error, and is held against the right agent or against none.

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use crate::codes::Stage;
use crate::crypto::Secret;
use crate::dialect::{Dialect, Noise, Wishp};
use crate::limits::{MAX_GIFT, MAX_WISH};
use crate::message::Message;
use crate::pack::{self, Bytes};

/// A requester in alice's name that checks nothing.
struct Raw {
    stream: DuplexStream,
    input: BytesMut,
    dialect: Dialect,
}

fn message(stage: u8, counter: u32, payload: Value) -> Value {
    json!([stage, counter, unix_now(), identity("alice").id(), identity("bob").id(), payload])
}

fn changed(mut message: Value, field: usize, value: impl Into<Value>) -> Value {
    message[field] = value.into();
    message
}

fn knock() -> Value {
    message(1, 1, json!({"c": 1}))
}

impl Raw {
    fn new(bob: &Bob) -> Self {
        let noise = Noise::initiate(&identity("alice"), identity("bob").contact().key()).unwrap();
        Self { stream: bob.connect(), input: BytesMut::new(), dialect: Dialect::Noise(noise) }
    }

    async fn welcomed(bob: &Bob) -> Self {
        let mut raw = Self::new(bob);
        assert_eq!(raw.say(&knock()).await.unwrap().payload["st"], 1);
        raw
    }

    fn seal(&mut self, plain: &[u8]) -> Vec<u8> {
        match &mut self.dialect {
            Dialect::Noise(noise) => noise.encrypt(plain).unwrap(),
            wishp => wishp.seal(Message::decode(plain).unwrap(), |_| Ok(())).unwrap(),
        }
    }

    async fn say(&mut self, message: &Value) -> Option<Message> {
        let sealed = self.seal(&pack::encode(message, Bytes::Bin));
        self.write(&sealed).await
    }

    /// The answer, or `None` if the connection is closed without one.
    async fn write(&mut self, bytes: &[u8]) -> Option<Message> {
        _ = self.stream.write_all(bytes).await;
        loop {
            if let Some((message, _)) = self.dialect.open(&mut self.input, MAX_GIFT).unwrap() {
                return Some(message);
            }
            timeout(PATIENCE, self.stream.read_buf(&mut self.input)).await.unwrap().ok().filter(|&read| read > 0)?;
        }
    }
}

#[track_caller]
fn code(answer: Option<Message>) -> ErrorCode {
    let answer = answer.unwrap();
    assert_eq!(answer.stage, Stage::Error, "{answer:?}");
    Fault::from_payload(answer.payload).code
}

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

/// Asks a responder that reads the KNOCK and then says `replies`, each with its stage and counter.
async fn ask_a_script(replies: Vec<(u8, u32, Value)>) -> Fault {
    let ((near, mut far), bob) = (tokio::io::duplex(1 << 20), identity("bob"));
    let peer = Peer::Known(bob.contact().clone());
    tokio::spawn(async move {
        let mut input = BytesMut::with_capacity(4096);
        far.read_buf(&mut input).await.unwrap();
        let mut noise = Noise::respond(&bob, &Noise::first_envelope(&mut input).unwrap().unwrap()).unwrap().noise;
        for (stage, counter, payload) in replies {
            let reply = json!([stage, counter, unix_now(), bob.id(), identity("alice").id(), payload]);
            far.write_all(&noise.encrypt(&pack::encode(&reply, Bytes::Bin)).unwrap()).await.unwrap();
        }
        far.read_to_end(&mut Vec::new()).await
    });
    let wish = Wish { patience: Some(Duration::from_millis(500)), ..task(json!({})) };
    ask(near, &identity("alice"), &peer, wish, &mut ()).await.unwrap_err()
}

#[tokio::test]
async fn the_requester_holds_a_responder_to_the_same_rules() {
    let (welcome, grant) = ((2, 2, json!({"st": 1})), (4, 4, json!({"st": 1})));
    let flood = (5..200).map(|counter| (5, counter, json!({"prog": 1})));
    for (replies, expected) in [
        (vec![], ErrorCode::Timeout),
        (vec![(2, 2, json!({"st": 7}))], ErrorCode::InvalidFormat),
        (vec![welcome.clone(), (6, 4, json!({"ok": true}))], ErrorCode::InvalidFormat),
        (vec![welcome.clone(), grant.clone(), (6, 4, json!({"ok": true}))], ErrorCode::ReplayDetected),
        (vec![welcome.clone(), grant.clone(), (5, 5, json!({"msg": "x".repeat(2048)}))], ErrorCode::MessageTooLarge),
        ([welcome, grant].into_iter().chain(flood).collect(), ErrorCode::ResourceExhausted),
    ] {
        assert_eq!(ask_a_script(replies).await.code, expected);
    }
}
