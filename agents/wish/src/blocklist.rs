//! The agents that one agent does not talk to. It is private unless its owner shares it.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::codes::BlockReason;
use crate::handler::Asker;
use crate::identity::{Contact, is_id};
use crate::key::Fingerprint;
use crate::limits::MAX_BLOCKS;
use crate::pack::{self, Bytes, Payload, payload};

const VERSION: u64 = 1;
const MANUAL: u8 = 1;
const AUTOMATIC: u8 = 2;
/// The confidence of an entry that is taken from another's list.
const HIGH: u64 = 3;

/// Why a blocklist cannot be read or added to.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BlocklistError {
    #[error("it is not a blocklist")]
    Damaged,
    #[error("it has format version {0}, and this animesh knows only up to {VERSION}; upgrade animesh")]
    Version(u64),
    #[error("the blocklist is full, with {MAX_BLOCKS} entries; unblock some")]
    Full,
    #[error("an id is up to 41 letters, digits and hyphens")]
    Id,
}

/// An entry, with the specification's names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct Block {
    /// The id that it went by.
    pub id: String,
    /// The hash of its key. Without one, the entry holds for everyone who goes by the id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fp: Option<Fingerprint>,
    /// The reason.
    pub r: BlockReason,
    /// When, in Unix seconds.
    pub at: u32,
    /// 1 if by the owner, 2 if automatically.
    pub by: u8,
    /// The violations that led to it.
    #[serde(default)]
    pub c: u16,
}

/// A bounded list of [`Block`]s, the oldest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Blocklist {
    updated: u32,
    entries: Vec<Block>,
}

impl Blocklist {
    /// Reads the MessagePack of [`Self::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BlocklistError> {
        let value = pack::decode(bytes).map_err(|_| BlocklistError::Damaged)?;
        match value["ver"].as_u64() {
            Some(VERSION) => {
                let is_whole = |list: &Self| value.get("checksum").is_none_or(|stated| *stated == list.checksum());
                Self::deserialize(&value).ok().filter(is_whole).ok_or(BlocklistError::Damaged)
            }
            Some(newer @ 2..) => Err(BlocklistError::Version(newer)),
            _ => Err(BlocklistError::Damaged),
        }
    }

    /// `{ver, updated, entries}` in MessagePack, and a `checksum`, which a list from elsewhere may lack.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (updated, entries) = (self.updated, &self.entries);
        let list = json!({"ver": VERSION, "updated": updated, "entries": entries, "checksum": self.checksum()});
        pack::encode(&list, Bytes::Bin)
    }

    fn checksum(&self) -> String {
        animesh_guard::files::checksum(&serde_json::to_vec(self).expect("it is all text and numbers"))
    }

    /// Its entries.
    pub fn entries(&self) -> &[Block] {
        &self.entries
    }

    /// Blocks an agent at its owner's wish.
    pub fn block(&mut self, id: &str, fp: Option<Fingerprint>, r: BlockReason) -> Result<(), BlocklistError> {
        self.add(Block { id: id.into(), fp, r, at: crate::unix_now(), by: MANUAL, c: 0 })
    }

    /// Removes every entry with this id, and says whether there was one.
    pub fn unblock(&mut self, id: &str) -> bool {
        let before = self.entries.len();
        self.entries.retain(|entry| entry.id != id);
        self.updated = crate::unix_now();
        self.entries.len() < before
    }

    /// The `pkg` of a knowledge transfer that shares it. Entries without a key are of low confidence.
    pub fn package(&self, source: &str) -> Payload {
        let shared = |Block { id, fp, r, .. }: &Block| {
            let has_key = fp.is_some_and(|fp| id.ends_with(&hex::encode(&fp.0[..4])));
            payload(json!({"id": id, "fp": fp.filter(|_| has_key), "r": r, "conf": if has_key { HIGH } else { 1 }}))
        };
        payload(json!({"t": "blocklist", "source": source, "entries": Vec::from_iter(self.entries.iter().map(shared))}))
    }

    /// Takes from another's package the entries that have a key and are not of lower confidence, except for our own
    /// `contacts`. Gives how many were new.
    pub fn adopt(&mut self, package: &Value, contacts: &[Contact]) -> Result<usize, BlocklistError> {
        let entries = package["entries"].as_array().filter(|_| package["t"] == "blocklist");
        let (spared, mut new) = (Vec::from_iter(contacts.iter().map(|contact| contact.key().fingerprint())), 0);
        for entry in entries.ok_or(BlocklistError::Damaged)?.iter().take(MAX_BLOCKS) {
            let (Some(id), Ok(fp)) = (entry["id"].as_str(), Fingerprint::deserialize(&entry["fp"])) else { continue };
            let is_known = spared.contains(&fp) || self.entries.iter().any(|held| held.fp == Some(fp));
            if !is_known && entry["conf"].as_u64().unwrap_or(HIGH) >= HIGH {
                let r = BlockReason::deserialize(&entry["r"]).unwrap_or(BlockReason::SuspiciousBehavior);
                let block = Block { id: id.into(), fp: Some(fp), r, at: crate::unix_now(), by: AUTOMATIC, c: 0 };
                new += usize::from(self.add(block).is_ok());
            }
        }
        Ok(new)
    }

    pub(crate) fn holds(&self, asker: &Asker) -> bool {
        let fingerprint = Some(asker.fingerprint());
        let by_name = |entry: &Block| entry.id == asker.from && (entry.fp.is_none() || !asker.proven);
        self.entries.iter().any(|entry| entry.fp == fingerprint || by_name(entry))
    }

    pub(crate) fn block_automatically(&mut self, asker: &Asker, r: BlockReason, c: u16) -> bool {
        let (id, fp) = (asker.from.clone(), Some(asker.fingerprint()));
        !self.holds(asker) && self.add(Block { id, fp, r, at: crate::unix_now(), by: AUTOMATIC, c }).is_ok()
    }

    fn add(&mut self, block: Block) -> Result<(), BlocklistError> {
        if !is_id(&block.id) {
            return Err(BlocklistError::Id);
        }
        self.entries.retain(|entry| (&entry.id, entry.fp) != (&block.id, block.fp));
        if self.entries.len() >= MAX_BLOCKS {
            let oldest = self.entries.iter().position(|entry| entry.by == AUTOMATIC);
            self.entries.remove(oldest.ok_or(BlocklistError::Full)?);
        }
        self.updated = block.at;
        self.entries.push(block);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Identity;

    #[test]
    fn it_is_stored_with_a_version_and_shared_by_whole_keys() {
        let [bad, friend] = [1, 2].map(|seed| Identity::new("x", &[seed; 32]).unwrap().contact().clone());
        let mut list = Blocklist::default();
        for contact in [&bad, &friend] {
            list.block(contact.id(), Some(contact.key().fingerprint()), BlockReason::Spam).unwrap();
        }
        list.block("keyless", None, BlockReason::ManualBlock).unwrap();
        assert_eq!(Blocklist::from_bytes(&list.to_bytes()), Ok(list.clone()));
        assert_eq!(Blocklist::from_bytes(b"\x81\xa3ver\x02"), Err(BlocklistError::Version(2)));
        assert_eq!(Blocklist::from_bytes(&list.to_bytes()[..40]), Err(BlocklistError::Damaged));

        let mut other = Blocklist::default();
        assert_eq!(other.adopt(&list.package("me").into(), &[friend]), Ok(1));
        assert_eq!(other.entries()[0].id, bad.id());
        assert!(other.unblock(bad.id()) && other.entries().is_empty());
    }
}
