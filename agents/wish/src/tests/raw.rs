//! Both sides of a conversation, saying whatever a test likes.

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use crate::codes::Stage;
use crate::dialect::{Dialect, Noise};
use crate::limits::MAX_GIFT;
use crate::message::Message;
use crate::pack::{self, Bytes};

/// A requester in alice's name that checks nothing.
pub(super) struct Raw {
    pub stream: DuplexStream,
    pub input: BytesMut,
    pub dialect: Dialect,
}

pub(super) fn message(stage: u8, counter: u32, payload: Value) -> Value {
    json!([stage, counter, unix_now(), identity("alice").id(), identity("bob").id(), payload])
}

pub(super) fn changed(mut message: Value, field: usize, value: impl Into<Value>) -> Value {
    message[field] = value.into();
    message
}

pub(super) fn knock() -> Value {
    message(1, 1, json!({"c": 1}))
}

impl Raw {
    pub fn new(bob: &Bob) -> Self {
        let noise = Noise::initiate(&identity("alice"), identity("bob").contact().key()).unwrap();
        Self { stream: bob.connect(), input: BytesMut::new(), dialect: Dialect::Noise(noise) }
    }

    pub async fn welcomed(bob: &Bob) -> Self {
        let mut raw = Self::new(bob);
        assert_eq!(raw.say(&knock()).await.unwrap().payload["st"], 1);
        raw
    }

    pub fn seal(&mut self, plain: &[u8]) -> Vec<u8> {
        match &mut self.dialect {
            Dialect::Noise(noise) => noise.encrypt(plain).unwrap(),
            wishp => wishp.seal(Message::decode(plain).unwrap(), |_| Ok(())).unwrap(),
        }
    }

    pub async fn say(&mut self, message: &Value) -> Option<Message> {
        let sealed = self.seal(&pack::encode(message, Bytes::Bin));
        self.write(&sealed).await
    }

    /// The answer, or `None` if the connection is closed without one.
    pub async fn write(&mut self, bytes: &[u8]) -> Option<Message> {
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
pub(super) fn code(answer: Option<Message>) -> ErrorCode {
    let answer = answer.unwrap();
    assert_eq!(answer.stage, Stage::Error, "{answer:?}");
    Fault::from_payload(answer.payload).code
}

/// Asks a responder that reads the KNOCK and then says `replies`, each with its stage and counter. Gives the fault, and
/// the stages that the responder heard after the KNOCK.
pub(super) async fn ask_a_script(replies: Vec<(u8, u32, Value)>, patience: Option<Duration>) -> (Fault, Vec<Stage>) {
    let (outcome, heard) = follow_a_script(replies, patience).await;
    (outcome.unwrap_err(), heard.iter().map(|message| message.stage).collect())
}

pub(super) async fn follow_a_script(
    replies: Vec<(u8, u32, Value)>,
    patience: Option<Duration>,
) -> (Result<Outcome, Fault>, Vec<Message>) {
    let ((near, mut far), alice, bob) = (tokio::io::duplex(1 << 20), identity("alice"), identity("bob"));
    let responder = async {
        let mut input = BytesMut::with_capacity(4096);
        far.read_buf(&mut input).await.unwrap();
        let mut noise = Noise::respond(&bob, &Noise::first_envelope(&mut input).unwrap().unwrap()).unwrap().noise;
        for (stage, counter, payload) in replies {
            if stage == 4 {
                far.read_buf(&mut input).await.unwrap();
            }
            let reply = json!([stage, counter, unix_now(), bob.id(), alice.id(), payload]);
            far.write_all(&noise.encrypt(&pack::encode(&reply, Bytes::Bin)).unwrap()).await.unwrap();
        }
        while far.read_buf(&mut input).await.unwrap() > 0 {}
        far.shutdown().await.unwrap();
        let mut dialect = Dialect::Noise(noise);
        Vec::from_iter(std::iter::from_fn(|| Some(dialect.open(&mut input, MAX_GIFT).ok()??.0)))
    };
    let (peer, wish) = (Peer::Known(bob.contact().clone()), Wish { patience, ..task(json!({})) });
    tokio::join!(async { ask(near, &alice, &peer, wish, &mut Agreeable::default()).await }, responder)
}
