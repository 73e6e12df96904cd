//! What a GOSSIP or a DATA carries.

use crate::cbor::{Decode, Encode, Map, Value, Writer};
use crate::{
    Batch, BlobAnnouncement, BlobChunk, BlobManifest, Block, DecodeError, Features, Hash, Header, KeylessTx, Kind,
    Lane, Payload, Share, Topic, Tx, TxSummary,
};

/// More than a header's CBOR ever takes.
const HEADER_SIZE: usize = 400;
/// A hash in CBOR.
const HASH_SIZE: usize = 34;

/// An object on a topic. It is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    /// On `txs`.
    Tx(Tx),
    /// On `shares`.
    Share(Share),
    /// On `blocks`.
    Block(Block),
    /// On `headers`.
    Header(Box<Header>),
    /// On `da-blobs`.
    Blob(Box<BlobAnnouncement>),
    /// On a named topic.
    Batch {
        /// Our number for the topic. Until gossip has looked that up, [`Topic::FIRST_NAMED`].
        topic: Topic,
        /// Where it queues.
        lane: Lane,
        /// The messages.
        batch: Batch,
    },
}

impl Object {
    /// The topic that carries it.
    pub fn topic(&self) -> Topic {
        match self {
            Self::Tx(_) => Topic::TXS,
            Self::Share(_) => Topic::SHARES,
            Self::Block(_) => Topic::BLOCKS,
            Self::Header(_) => Topic::HEADERS,
            Self::Blob(_) => Topic::BLOBS,
            Self::Batch { topic, .. } => *topic,
        }
    }

    /// Its name in INV and GETDATA. A block and its header have the same.
    pub fn id(&self) -> Hash {
        match self {
            Self::Tx(tx) => tx.hash(),
            Self::Share(share) => share.id(),
            Self::Block(block) => block.hash(),
            Self::Header(header) => header.hash(),
            Self::Blob(announcement) => announcement.info.commitment,
            Self::Batch { batch, .. } => batch.id(),
        }
    }

    /// A short form with the same id: a block's header.
    pub fn summary(&self) -> Option<Self> {
        if let Self::Block(block) = self { Some(Self::Header(Box::new(*block.header()))) } else { None }
    }

    /// The objects of other topics that need no more gossip once this one is accepted: a block's contents.
    pub fn settles(&self) -> impl Iterator<Item = (Topic, &[Hash])> {
        let block = if let Self::Block(block) = self { Some(block) } else { None };
        block.into_iter().flat_map(|block| [(Topic::TXS, block.txids()), (Topic::SHARES, block.proofids())])
    }

    /// The length of its CBOR: exact for a transaction, a share or a batch, a little over for the others.
    pub fn size(&self) -> usize {
        match self {
            Self::Tx(tx) => tx.gossip_payload().bytes().len() - 12,
            Self::Share(share) => share.gossip_payload().bytes().len() - 12,
            Self::Block(block) => HEADER_SIZE + 32 + HASH_SIZE * (block.txids().len() + block.proofids().len()),
            Self::Header(_) | Self::Blob(_) => HEADER_SIZE,
            Self::Batch { batch, .. } => batch.size(),
        }
    }

    /// The GOSSIP payload that a transaction or share keeps.
    pub(super) fn kept_payload(&self) -> Option<&Payload> {
        match self {
            Self::Tx(tx) => Some(tx.gossip_payload()),
            Self::Share(share) => Some(share.gossip_payload()),
            Self::Block(_) | Self::Header(_) | Self::Blob(_) | Self::Batch { .. } => None,
        }
    }

    /// Reads a GOSSIP's `msg`. One on a topic that we do not know is `None`.
    pub(super) fn read(topic: Topic, value: Value<'_>) -> Result<Option<Self>, DecodeError> {
        DecodeError::within("the object", value.raw().len(), topic.size_limit())?;
        Ok(Some(match topic {
            Topic::TXS => Self::Tx(Decode::decode(value)?),
            Topic::SHARES => Self::Share(Decode::decode(value)?),
            Topic::BLOCKS => Self::Block(Decode::decode(value)?),
            Topic::HEADERS => Self::Header(Box::new(Decode::decode(value)?)),
            Topic::BLOBS => Self::Blob(Box::new(Decode::decode(value)?)),
            _ => return Ok(None),
        }))
    }
}

impl Encode for Object {
    fn encode(&self, out: &mut Writer) {
        match self {
            Self::Tx(tx) => tx.encode(out),
            Self::Share(share) => share.encode(out),
            Self::Block(block) => block.encode(out),
            Self::Header(header) => header.encode(out),
            Self::Blob(announcement) => announcement.encode(out),
            Self::Batch { batch, .. } => out.raw(batch.payload().bytes()),
        }
    }
}

/// One entry of a DATA.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    /// A whole transaction, share, block or header.
    Object(Object),
    /// A transaction without its public key.
    KeylessTx(Box<KeylessTx>),
    /// A transaction without its body.
    TxSummary(Box<TxSummary>),
    /// A block without its lists.
    BlockSummary(Box<Header>),
    /// A blob's leaves, asked for by commitment.
    BlobManifest(Box<BlobManifest>),
    /// A blob's chunk, asked for by leaf.
    BlobChunk(BlobChunk),
}

impl Item {
    /// The hash that it answers.
    pub fn id(&self) -> Hash {
        match self {
            Self::Object(object) => object.id(),
            Self::KeylessTx(tx) => tx.hash,
            Self::TxSummary(summary) => summary.hash,
            Self::BlockSummary(header) => header.hash(),
            Self::BlobManifest(manifest) => manifest.info.commitment,
            Self::BlobChunk(chunk) => chunk.leaf(),
        }
    }

    /// At least the length of its CBOR, for filling frames.
    pub fn size(&self) -> usize {
        match self {
            Self::Object(object) => object.size(),
            Self::KeylessTx(tx) => tx.size(),
            Self::TxSummary(_) | Self::BlockSummary(_) => HEADER_SIZE,
            Self::BlobManifest(manifest) => HEADER_SIZE + HASH_SIZE * manifest.leaves.len(),
            Self::BlobChunk(chunk) => 64 + chunk.data().len(),
        }
    }

    /// Reads items of a kind that we know. Whole transactions are hashed together.
    pub(super) fn read_all(kind: Kind, values: &[Value<'_>], features: Features) -> Result<Vec<Self>, DecodeError> {
        let others = values.iter().map(|&value| Self::read(kind, value, features)).collect::<Result<Vec<_>, _>>()?;
        let whole = values.iter().zip(&others).filter(|(_, other)| other.is_none()).map(|(value, _)| *value);
        let mut whole = Tx::decode_all(&Vec::from_iter(whole))?.into_iter().map(|tx| Self::Object(Object::Tx(tx)));
        Ok(others.into_iter().filter_map(|other| other.or_else(|| whole.next())).collect())
    }

    /// `None` is a whole transaction.
    fn read(kind: Kind, value: Value<'_>, features: Features) -> Result<Option<Self>, DecodeError> {
        let has = |key| value.fields([key]).map(|[field]| field.is_present());
        Ok(Some(match kind {
            Kind::TX if !has("signature")? => Self::TxSummary(Box::new(Decode::decode(value)?)),
            Kind::TX if !features.has(Features::KEYLESS_TXS) || has("pubkey")? => return Ok(None),
            Kind::TX => Self::KeylessTx(Box::new(Decode::decode(value)?)),
            Kind::BLOCK if has("txids")? => Self::Object(Object::Block(Decode::decode(value)?)),
            Kind::BLOCK => Self::BlockSummary(Box::new(value.fields(["header"])?[0].get()?)),
            Kind::HEADER => Self::Object(Object::Header(Box::new(Decode::decode(value)?))),
            Kind::SHARE => Self::Object(Object::Share(Decode::decode(value)?)),
            Kind::BLOB if has("data")? => Self::BlobChunk(Decode::decode(value)?),
            Kind::BLOB => Self::BlobManifest(Box::new(Decode::decode(value)?)),
            _ => return Err(DecodeError::Expected("a known kind")),
        }))
    }
}

impl Encode for Item {
    fn encode(&self, out: &mut Writer) {
        match self {
            Self::Object(object) => object.encode(out),
            Self::KeylessTx(tx) => tx.encode(out),
            Self::TxSummary(summary) => summary.encode(out),
            Self::BlockSummary(header) => Map([("header", &**header)]).encode(out),
            Self::BlobManifest(manifest) => manifest.encode(out),
            Self::BlobChunk(chunk) => chunk.encode(out),
        }
    }
}
