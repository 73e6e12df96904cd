//! What is published on a named topic: one or more messages of one publisher, under at most one signature.
//!
//! The signature covers the messages' hashes, so a relay can leave out the content of those that it does not accept.
//! Hashes here are BLAKE3, since SHA3 would take most of the CPU that a large message costs.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;

use crate::cbor::{ByteString, Decode, Encode, Value, Writer};
use crate::limits::{MAX_BATCH_BYTES, MAX_BATCH_MESSAGES, MAX_BATCH_PROOF};
use crate::pubsub::TopicId;
use crate::{DecodeError, Hash, NetworkId, Payload, SigAlg};

/// Where a signed batch stands among its publisher's messages on the topic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The number of the first message of the publisher's run. Within a run, numbers rise by one.
    pub run: u64,
    /// The number of the batch's first message.
    pub seq: u64,
    /// When it was signed, in Unix milliseconds.
    pub time: u64,
    /// The `time` of the run's batch before it, or 0. It tells a new subscriber whether it has missed any.
    pub previous: u64,
}

/// A publisher's signature, which decoding does not check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof<B = Bytes> {
    /// What is signed beside the topic and the messages.
    pub position: Position,
    /// The key's algorithm.
    pub sig_alg: SigAlg,
    /// The key of the publisher's node.
    pub public_key: B,
    /// The signature over [`Batch::signing_bytes`].
    pub signature: B,
}

/// One message of a batch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BatchEntry<B = Bytes> {
    /// The hash of its content.
    pub hash: Hash,
    /// The content, unless a relay has left it out.
    pub data: Option<B>,
}

impl<B: AsRef<[u8]>> BatchEntry<B> {
    /// The entry of a message.
    pub fn new(data: B) -> Self {
        Self { hash: Hash(blake3::hash(data.as_ref()).into()), data: Some(data) }
    }
}

/// A PUBLISH. Clones share it.
#[derive(Clone, Debug)]
pub struct Batch(Arc<Content>);

#[derive(Debug)]
struct Content {
    id: Hash,
    topic: TopicId,
    entries: Vec<BatchEntry>,
    proof: Option<Proof>,
    /// The canonical encoding, of which all the bytes above are slices.
    payload: Payload,
}

fn digest<B>(topic: TopicId, position: Position, entries: &[BatchEntry<B>]) -> [u8; 32] {
    let Position { run, seq, time, previous } = position;
    let mut bytes = Vec::with_capacity(64 + 32 * entries.len());
    bytes.extend(topic.0.0.into_iter().chain([run, seq, time, previous].into_iter().flat_map(u64::to_be_bytes)));
    entries.iter().for_each(|entry| bytes.extend_from_slice(&entry.hash.0));
    blake3::hash(&bytes).into()
}

impl Batch {
    /// What a publisher signs.
    pub fn signing_bytes(network: &NetworkId, topic: TopicId, position: Position, entries: &[BatchEntry]) -> Vec<u8> {
        let digest = digest(topic, position, entries);
        [b"animesh/1 publish".as_slice(), &network.chain_id.to_be_bytes(), &network.genesis.0, &digest].concat()
    }

    /// A batch of `entries`, which the caller keeps within the limits.
    pub fn new<B: AsRef<[u8]>>(topic: TopicId, entries: &[BatchEntry<B>], proof: Option<&Proof<B>>) -> Self {
        let position = proof.map(|proof| proof.position);
        let (key, signature) = proof.map(|it| (it.public_key.as_ref(), it.signature.as_ref())).unzip();
        let sizes = entries.iter().map(|entry| entry.data.as_ref().map_or(32, |data| data.as_ref().len()) + 5);
        let signed = [key, signature].map(Option::unwrap_or_default);
        let mut out = Writer::with_capacity(sizes.sum::<usize>() + signed[0].len() + signed[1].len() + 128);
        out.map([
            ("topic", &topic),
            ("msgs", &entries),
            ("run", &position.map(|it| it.run)),
            ("seq", &position.map(|it| it.seq)),
            ("time", &position.map(|it| it.time)),
            ("prev", &position.map(|it| it.previous)),
            ("alg", &proof.map(|proof| proof.sig_alg)),
            ("key", &key.map(ByteString)),
            ("sig", &signature.map(ByteString)),
        ]);
        let payload = Payload::new(out.into_vec(), false);

        // The id covers every byte, so that a copy that was tampered with cannot stand in for the true one.
        let mut hasher = blake3::Hasher::new();
        hasher.update(&digest(topic, position.unwrap_or_default(), entries));
        hasher.update(&Vec::from_iter(entries.iter().map(|entry| u8::from(entry.data.is_some()))));
        if let Some(proof) = proof {
            hasher.update(&proof.sig_alg.0.to_be_bytes()).update(&(signed[0].len() as u16).to_be_bytes());
            hasher.update(signed[0]).update(signed[1]);
        }

        let slice = |value: Value<'_>| Ok(payload.bytes().slice_ref(&<Cow<[u8]>>::decode(value)?));
        let written = || {
            let [messages, key, signature] = Value::parse(payload.bytes())?.fields(["msgs", "key", "sig"])?;
            let data = messages.with(|list| list.list(entries.len(), |value| Ok(slice(value).ok())))?;
            Ok::<_, DecodeError>((data, key.with(slice).ok().zip(signature.with(slice).ok())))
        };
        let (data, signed) = written().expect("we wrote this map");
        Self(Arc::new(Content {
            id: Hash(hasher.finalize().into()),
            topic,
            entries: entries.iter().zip(data).map(|(entry, data)| BatchEntry { hash: entry.hash, data }).collect(),
            proof: proof.zip(signed).map(|(&Proof { position, sig_alg, .. }, (public_key, signature))| Proof {
                position,
                sig_alg,
                public_key,
                signature,
            }),
            payload,
        }))
    }

    /// The same batch with only the messages that `keep` marks.
    pub fn keeping(&self, keep: &[bool]) -> Self {
        let mut entries = self.0.entries.clone();
        entries.iter_mut().zip(keep).for_each(|(entry, keep)| _ = entry.data.take_if(|_| !keep));
        // Only a signature needs the hashes of the others.
        entries.retain(|entry| entry.data.is_some() || self.0.proof.is_some());
        Self::new(self.0.topic, &entries, self.0.proof.as_ref())
    }

    /// What it is announced by.
    pub fn id(&self) -> Hash {
        self.0.id
    }

    /// Its topic.
    pub fn topic(&self) -> TopicId {
        self.0.topic
    }

    /// Its messages, in order.
    pub fn entries(&self) -> &[BatchEntry] {
        &self.0.entries
    }

    /// Its signature, if it has one.
    pub fn proof(&self) -> Option<&Proof> {
        self.0.proof.as_ref()
    }

    /// The length of its CBOR.
    pub fn size(&self) -> usize {
        self.0.payload.bytes().len()
    }

    pub(crate) fn payload(&self) -> &Payload {
        &self.0.payload
    }
}

impl PartialEq for Batch {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for Batch {}

impl<B: AsRef<[u8]>> Encode for BatchEntry<B> {
    fn encode(&self, out: &mut Writer) {
        match &self.data {
            Some(data) => out.bytes(data.as_ref()),
            None => [self.hash].as_slice().encode(out),
        }
    }
}

impl<'a> Decode<'a> for BatchEntry<Cow<'a, [u8]>> {
    fn decode(value: Value<'a>) -> Result<Self, DecodeError> {
        Cow::decode(value).map(Self::new).or_else(|_| match value.list(1, Hash::decode).as_deref() {
            Ok(&[hash]) => Ok(Self { hash, data: None }),
            _ => Err(DecodeError::Expected("a message, or its hash in an array")),
        })
    }
}

impl Decode<'_> for Batch {
    fn decode(value: Value<'_>) -> Result<Self, DecodeError> {
        let [topic, messages, run, seq, time, previous, alg, key, signature] =
            value.fields(["topic", "msgs", "run", "seq", "time", "prev", "alg", "key", "sig"])?;
        let entries: Vec<BatchEntry<Cow<[u8]>>> = messages.list(MAX_BATCH_MESSAGES)?;
        let sizes = entries.iter().flat_map(|entry| &entry.data).map(|data| data.len());
        let size = sizes.reduce(|sum, size| sum + size).ok_or(DecodeError::Expected("at least one message"))?;
        DecodeError::within("the messages", size, MAX_BATCH_BYTES)?;
        if !signature.is_present() {
            return Ok(Self::new(topic.get()?, &entries, None));
        }
        let position = Position { run: run.get()?, seq: seq.get()?, time: time.get()?, previous: previous.get()? };
        if position.seq < position.run || position.seq > u64::MAX >> 1 {
            return Err(DecodeError::Expected("a `seq` from `run` to 2^63"));
        }
        let (public_key, signature): (Cow<[u8]>, Cow<[u8]>) = (key.get()?, signature.get()?);
        DecodeError::within("the key and signature", public_key.len() + signature.len(), MAX_BATCH_PROOF)?;
        Ok(Self::new(topic.get()?, &entries, Some(&Proof { position, sig_alg: alg.get()?, public_key, signature })))
    }
}
