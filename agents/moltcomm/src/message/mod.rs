//! The envelope. A [`Message`] value always has a right signature, by the key whose id is `from`.

mod body;
mod refusal;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;

pub use self::body::Body;
pub(crate) use self::body::fresh_record;
use self::body::{TYPES, field, text};
pub use self::refusal::{Code, Refusal};
use crate::identity::{netstrings, uuid};
use crate::limits::{CLOCK_SLACK, MAX_LABEL, MAX_PEERS, MAX_VALUES};
use crate::{Id, Identity, PeerRecord, PublicKey, millis, unix_ms};

/// A frame's JSON object, unchecked.
pub(crate) fn parse(frame: &[u8]) -> Result<Value, Refusal> {
    let malformed = |detail: &str| Refusal::of(&Value::Null, Code::BadFrame, detail);
    if frame.len() > MAX_VALUES && count_values(frame) > MAX_VALUES {
        return Err(malformed(&format!("a frame has at most {MAX_VALUES} JSON values")));
    }
    serde_json::from_slice(frame).ok().filter(Value::is_object).ok_or_else(|| malformed("not a JSON object"))
}

/// At least as many as a parser would make: each value but the outermost follows a comma or an opening bracket.
fn count_values(json: &[u8]) -> usize {
    let (mut bytes, mut is_in_string, mut count) = (json.iter(), false, 1);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => _ = bytes.next(),
            b',' | b'[' | b'{' if !is_in_string => count += 1,
            _ => {}
        }
    }
    count
}

/// A signed message.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    id: String,
    key: PublicKey,
    to: Option<Id>,
    ts: u64,
    body: Body,
    sig: String,
}

impl Message {
    /// Signs a message with a fresh id and the present time.
    pub fn new(from: &Identity, to: Option<&Id>, body: Body) -> Self {
        Self::sign(from, uuid(rand::random()), to, unix_ms(), body)
    }

    /// Signs a message.
    pub fn sign(from: &Identity, id: String, to: Option<&Id>, ts: u64, body: Body) -> Self {
        let message = Self { id, key: from.key().clone(), to: to.cloned(), ts, body, sig: String::new() };
        Self { sig: from.sign(message.signature_input().as_bytes()), ..message }
    }

    /// Checks a frame's form, signatures and time.
    pub fn verify(frame: &[u8], now_ms: u64) -> Result<Self, Refusal> {
        Self::authenticate(frame, None)?.timely(now_ms)
    }

    /// Checks all but the time. Unpacking a key costs a tenth of verifying, so the `likely` one is tried first.
    pub(crate) fn authenticate(frame: &[u8], likely: Option<&PublicKey>) -> Result<Self, Refusal> {
        let mut value = parse(frame)?;
        Self::read(&mut value, likely).map_err(|(code, detail)| Refusal::of(&value, code, detail))
    }

    fn read(value: &mut Value, likely: Option<&PublicKey>) -> Result<Self, (Code, String)> {
        let malformed = |detail| (Code::BadFrame, detail);
        if field::<i64>(value, "v", "an integer").map_err(malformed)? != 1 {
            return Err((Code::Unsupported, "only version 1 is known".into()));
        }
        let label = |name| match value[name].as_str() {
            Some(text) if (1..=MAX_LABEL).contains(&text.len()) => Ok(text.to_owned()),
            _ => Err(malformed(format!("`{name}` must be a string of 1 to {MAX_LABEL} bytes"))),
        };
        let kind = label("t")?;
        if !TYPES.contains(&kind.as_str()) {
            return Err((Code::Unsupported, format!("the known types are {}", TYPES.join(", "))));
        }
        let needs_to = kind == "DIRECT" || kind == "ACK";
        let has_to = !value["to"].is_null() && value["to"] != "";
        let (id, from, to) = (label("id")?, label("from")?, (needs_to || has_to).then(|| label("to")).transpose()?);
        let (key, sig) = (text(value, "pub").map_err(malformed)?, text(value, "sig").map_err(malformed)?);
        let ts = field::<i64>(value, "ts", "an integer").map_err(malformed)?;
        let body = value.get_mut("body").filter(|body| body.is_object());
        let body = body.ok_or_else(|| "`body` must be an object".to_owned()).and_then(|body| Body::read(&kind, body));
        let body = body.map_err(malformed)?;
        let ts = u64::try_from(ts).map_err(|_| (Code::BadTs, "`ts` is before 1970".to_owned()))?;

        let forged = |detail: &str| (Code::BadSig, detail.to_owned());
        let key = likely.filter(|likely| likely.as_str() == key).cloned().or_else(|| key.parse().ok());
        let key = key.ok_or_else(|| forged("`pub` is not an Ed25519 key as SPKI DER in base64"))?;
        let message = Self { id, key, to: to.map(Id), ts, body, sig };
        if message.from().as_str() != from {
            return Err(forged("`from` is not the id of `pub`"));
        }
        if !message.key.has_signed(message.signature_input().as_bytes(), &message.sig) {
            return Err(forged("the signature does not match"));
        }
        match message.own_record() {
            Some(record) if record.peer_id != *message.from() => Err(forged("the peer record is not the sender's")),
            Some(record) if !record.is_genuine() => Err(forged("the peer record's signature does not match")),
            _ => Ok(message),
        }
    }

    pub(crate) fn timely(self, now_ms: u64) -> Result<Self, Refusal> {
        if self.ts.abs_diff(now_ms) > millis(CLOCK_SLACK) {
            return Err(self.refuse(Code::BadTs, format!("`ts` is more than 10 minutes from our clock, {now_ms}")));
        }
        if self.own_record().is_some_and(|record| record.expires <= now_ms) {
            return Err(self.refuse(Code::BadTs, "the peer record has expired"));
        }
        Ok(self)
    }

    pub(crate) fn refuse(&self, code: Code, detail: impl Into<String>) -> Refusal {
        let (reference, sender) = (Some(self.id.clone()), Some(self.from().clone()));
        Refusal { code, detail: detail.into(), reference, sender, is_of_error: matches!(self.body, Body::Error { .. }) }
    }

    /// What its signature is over.
    pub fn signature_input(&self) -> String {
        fn or_empty(text: &Option<String>) -> &str {
            text.as_deref().unwrap_or_default()
        }
        let number;
        let body: &[&str] = match &self.body {
            Body::Hello { agent, peer } | Body::HelloAck { agent, peer } => &[or_empty(agent), &peer.sig],
            Body::Ping { nonce } | Body::Pong { nonce } => &[nonce],
            Body::Peers { n } => {
                number = n.map(|n| n.to_string());
                &[or_empty(&number)]
            }
            Body::PeersRes { reference, peers } => {
                number = Some(peers.len().to_string());
                &[reference, or_empty(&number)]
            }
            Body::Direct { msg } => &[msg],
            Body::Ack { reference } => &[reference],
            Body::Error { reference, code, detail } => &[or_empty(reference), code, or_empty(detail)],
        };
        let (to, ts) = (self.to().map_or("", Id::as_str), self.ts.to_string());
        let envelope = ["1", self.body.kind(), &self.id, self.from().as_str(), self.key.as_str(), to, &ts];
        netstrings("moltcomm/v1\n", envelope.into_iter().chain(body.iter().copied()))
    }

    /// The JSON of its frame.
    pub fn to_json(&self) -> Vec<u8> {
        let mut json = Vec::with_capacity(512);
        serde_json::to_writer(&mut json, self).expect("a message has only text keys");
        json
    }

    /// Its `id`.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Who signed it.
    pub fn from(&self) -> &Id {
        self.key.id()
    }

    /// The key that signed it.
    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    /// Whom it is for, if not for whoever is at the other end.
    pub fn to(&self) -> Option<&Id> {
        self.to.as_ref()
    }

    /// When it was signed, in Unix milliseconds by its sender's clock.
    pub fn ts(&self) -> u64 {
        self.ts
    }

    /// What it says.
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// The peer records in it that are genuine and have not expired.
    pub fn records(&self, now_ms: u64) -> Vec<PeerRecord> {
        let listed = if let Body::PeersRes { peers, .. } = &self.body { &peers[..] } else { &[] };
        let listed = listed.iter().take(MAX_PEERS).filter_map(|value| PeerRecord::deserialize(value).ok());
        let all = listed.filter(PeerRecord::is_genuine).chain(self.own_record().cloned());
        all.filter(|record| now_ms < record.expires && record.is_small()).collect()
    }

    fn own_record(&self) -> Option<&PeerRecord> {
        if let Body::Hello { peer, .. } | Body::HelloAck { peer, .. } = &self.body { Some(peer) } else { None }
    }
}

impl Serialize for Message {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        let mut out = serializer.serialize_struct("Message", 9)?;
        out.serialize_field("v", &1)?;
        out.serialize_field("t", self.body.kind())?;
        out.serialize_field("id", &self.id)?;
        out.serialize_field("from", self.from())?;
        out.serialize_field("pub", self.key.as_str())?;
        out.serialize_field("to", &self.to)?;
        out.serialize_field("ts", &self.ts)?;
        out.serialize_field("body", &self.body)?;
        out.serialize_field("sig", &self.sig)?;
        out.end()
    }
}
