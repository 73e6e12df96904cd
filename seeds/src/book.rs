//! The address book: nodes that we have reached (*tried*) and nodes that we have only heard of (*new*), as in Bitcoin
//! Core's `addrman`.
//!
//! A secret key assigns buckets. Whatever the peers in one network prefix tell us lands in at most 16 of the 256 new
//! buckets, and the nodes in one prefix fill at most 4 of the 64 tried ones. Choices are made by bucket first, so ten
//! thousand identities weigh no more than the prefixes that they come from, and they push out no entry that works.
//! Nodes without a chain may fill a bucket, but give up half of it to full nodes.

use std::collections::BTreeMap;

use animesh_wire::discovery::Record;
use animesh_wire::{Hash, NodeId, PeerAddr};
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use crate::backoff::Backoff;
use crate::limits::{BUCKET_SIZE, NEW_BUCKETS_PER_SOURCE, TRIED_BUCKETS_PER_GROUP};
use crate::netgroup::{Location, NetGroup};
use crate::records::lacks_chain;

const NEW_BUCKETS: usize = 256;
const TRIED_BUCKETS: usize = 64;
/// Entries in a bucket that keep their signed record, to be passed on. At 5 KiB each, that is at most 3.3 MiB.
const RECORDS_PER_BUCKET: usize = 2;
/// Failed dials in a row after which a node that never answered is forgotten.
const MAX_FAILURES_NEW: u32 = 3;
/// The same for a node that did answer once, if that was also [`STALE_AFTER`] ago.
const MAX_FAILURES_TRIED: u32 = 10;
/// Seconds without news after which an entry gives way to any other.
const STALE_AFTER: u64 = 7 * 24 * 3600;

/// What we know of one node. Addresses carry no node id.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Entry {
    /// Where it says that it listens.
    pub addrs: Vec<PeerAddr>,
    /// When it said so, in Unix seconds.
    pub issued: u64,
    /// Where and when we last reached it.
    pub reached: Option<Reached>,
    /// Of the address that answered, or else of the first.
    pub group: NetGroup,
    pub asn: Option<u32>,
    /// Whether it keeps no chain, by its record or its last handshake with us.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub no_chain: bool,
    failures: u32,
    bucket: usize,
    #[serde(skip)]
    pub record: Option<Record>,
    #[serde(skip)]
    pub backoff: Backoff,
    /// Whether it has held one of our outbound slots since we started.
    #[serde(skip)]
    pub was_outbound: bool,
}

/// A successful dial.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Reached {
    pub addr: PeerAddr,
    /// Unix seconds.
    pub at: u64,
    /// Whether the address came from the operator or a seed source, and not from a peer.
    pub vouched: bool,
}

impl Entry {
    fn new(group: NetGroup, bucket: usize) -> Self {
        let (addrs, issued, reached, asn, no_chain, failures, record, backoff, was_outbound) = Default::default();
        Self { addrs, issued, reached, group, asn, no_chain, failures, bucket, record, backoff, was_outbound }
    }

    /// Every address, the one that answered first.
    pub fn all_addrs(&self) -> impl Iterator<Item = &PeerAddr> {
        let reached = self.reached.as_ref().map(|reached| &reached.addr);
        reached.into_iter().chain(self.addrs.iter().filter(move |&addr| Some(addr) != reached))
    }

    pub fn is_failing(&self) -> bool {
        self.failures > 0
    }

    fn is_stale(&self, unix: u64) -> bool {
        let last_news = self.issued.max(self.reached.as_ref().map_or(0, |reached| reached.at));
        unix.saturating_sub(last_news) > STALE_AFTER
    }
}

/// One of the book's two halves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    New,
    Tried,
}

impl Table {
    fn buckets(self) -> std::ops::Range<usize> {
        match self {
            Self::New => 0..NEW_BUCKETS,
            Self::Tried => NEW_BUCKETS..NEW_BUCKETS + TRIED_BUCKETS,
        }
    }
}

#[derive(Debug)]
pub(crate) struct AddressBook {
    key: Hash,
    entries: BTreeMap<NodeId, Entry>,
    buckets: Vec<Vec<NodeId>>,
}

impl AddressBook {
    /// A book with those of `entries` that fit.
    pub fn new(key: Hash, entries: BTreeMap<NodeId, Entry>) -> Self {
        let mut book = Self { key, entries: BTreeMap::new(), buckets: vec![Vec::new(); NEW_BUCKETS + TRIED_BUCKETS] };
        for (node, entry) in entries {
            if book.buckets.get(entry.bucket).is_some_and(|bucket| bucket.len() < BUCKET_SIZE) {
                book.insert(node, entry);
            }
        }
        book
    }

    pub fn key(&self) -> Hash {
        self.key
    }

    pub fn entries(&self) -> &BTreeMap<NodeId, Entry> {
        &self.entries
    }

    /// Whether `node` is known to keep no chain.
    pub fn lacks_chain(&self, node: NodeId) -> bool {
        self.entries.get(&node).is_some_and(|entry| entry.no_chain)
    }

    pub fn backoff_of(&mut self, node: NodeId) -> Option<&mut Backoff> {
        self.entries.get_mut(&node).map(|entry| &mut entry.backoff)
    }

    pub fn mark_outbound(&mut self, node: NodeId) {
        self.entries.entry(node).and_modify(|entry| entry.was_outbound = true);
    }

    pub fn reset_backoffs(&mut self) {
        for entry in self.entries.values_mut() {
            entry.backoff = Backoff::default();
        }
    }

    /// Takes in a verified record, of which `addrs` may be dialled, and keeps the record itself if we
    /// `may_relay` it. Returns whether there is now somewhere new to dial.
    pub fn add_record(
        &mut self,
        record: &Record,
        addrs: Vec<PeerAddr>,
        may_relay: bool,
        source: NetGroup,
        unix: u64,
    ) -> bool {
        let (node, Some(group)) = (record.node_id(), addrs.first().map(NetGroup::of)) else { return false };
        let no_chain = lacks_chain(record);
        if !self.entries.contains_key(&node) {
            let bucket = self.new_bucket(group, source);
            if !self.make_space(bucket, no_chain, unix) {
                return false;
            }
            self.insert(node, Entry::new(group, bucket));
        }
        let Some(entry) = self.entries.get_mut(&node) else { return false };
        let is_news = std::mem::replace(&mut entry.no_chain, no_chain) != no_chain || entry.addrs != addrs;
        if is_news && !entry.addrs.is_empty() {
            entry.backoff = Backoff::default();
        }
        if record.claim().issued > entry.issued {
            // It was alive more lately than we knew.
            entry.failures = 0;
        }
        if entry.reached.is_none() {
            entry.group = group;
        }
        (entry.addrs, entry.issued, entry.record) = (addrs, record.claim().issued, may_relay.then(|| record.clone()));
        self.trim_records(node);
        is_news
    }

    /// Notes a successful dial that ended in `group`. The node always gets an entry: a tried one, unless its bucket is
    /// full of nodes that still answer.
    pub fn mark_good(&mut self, node: NodeId, reached: Reached, Location { group, asn }: Location, no_chain: bool) {
        let known = self.remove(node);
        let mut bucket = self.tried_bucket(node, group);
        if !self.make_space(bucket, no_chain, reached.at) {
            bucket = self.new_bucket(group, group);
            if !self.make_space(bucket, no_chain, reached.at) {
                self.remove(self.buckets[bucket][0]);
            }
        }
        let mut known = known.unwrap_or_else(|| Entry::new(group, bucket));
        // A record from before the node changed its kind is not to be passed on.
        known.record.take_if(|record| lacks_chain(record) != no_chain);
        let asn = asn.or(known.asn);
        self.insert(node, Entry { reached: Some(reached), group, asn, no_chain, failures: 0, bucket, ..known });
        self.trim_records(node);
    }

    /// Notes a failed dial, and forgets a node that has failed too often.
    pub fn mark_failed(&mut self, node: NodeId, unix: u64) {
        let Some(entry) = self.entries.get_mut(&node) else { return };
        entry.failures = entry.failures.saturating_add(1);
        let hopeless = match entry.reached {
            None => entry.failures >= MAX_FAILURES_NEW,
            Some(_) => entry.failures >= MAX_FAILURES_TRIED && entry.is_stale(unix),
        };
        if hopeless {
            self.remove(node);
        }
    }

    pub fn remove(&mut self, node: NodeId) -> Option<Entry> {
        let entry = self.entries.remove(&node)?;
        self.buckets[entry.bucket].retain(|&other| other != node);
        Some(entry)
    }

    /// One entry that `fits`, from a bucket that is drawn evenly from all that have such an entry.
    pub fn choose<T>(
        &self,
        table: Table,
        rng: &mut impl Rng,
        mut fits: impl FnMut(NodeId, &Entry) -> Option<T>,
    ) -> Option<T> {
        let mut buckets = self.occupied(table.buckets());
        while let Some(bucket) = draw(&mut buckets, rng) {
            let (before, after) = bucket.split_at(rng.random_range(0..bucket.len()));
            if let Some(found) = after.iter().chain(before).find_map(|node| fits(*node, self.entries.get(node)?)) {
                return Some(found);
            }
        }
        None
    }

    /// Up to `count` records that `fit`, from random buckets, of nodes that have not failed us.
    pub fn sample(&self, count: usize, rng: &mut impl Rng, fits: impl Fn(&Record) -> bool) -> Vec<Record> {
        let mut buckets = self.occupied(0..self.buckets.len());
        std::iter::from_fn(|| draw(&mut buckets, rng))
            .flatten()
            .filter_map(|node| self.entries.get(node).filter(|entry| !entry.is_failing())?.record.as_ref())
            .filter(|record| fits(record))
            .take(count)
            .cloned()
            .collect()
    }

    fn occupied(&self, range: std::ops::Range<usize>) -> Vec<&[NodeId]> {
        self.buckets[range].iter().map(Vec::as_slice).filter(|bucket| !bucket.is_empty()).collect()
    }

    fn insert(&mut self, node: NodeId, entry: Entry) {
        self.buckets[entry.bucket].push(node);
        self.entries.insert(node, entry);
    }

    /// Whether `bucket` has room, if need be at the cost of an entry that is failing or stale. A full node also takes
    /// the place of one without a chain, while those have over half of the bucket.
    fn make_space(&mut self, bucket: usize, no_chain: bool, unix: u64) -> bool {
        if self.buckets[bucket].len() < BUCKET_SIZE {
            return true;
        }
        let is_poor = |entry: &Entry| entry.is_failing() || entry.is_stale(unix);
        let poor = self.buckets[bucket].iter().find(|node| self.entries.get(node).is_some_and(is_poor));
        let surplus = || self.buckets[bucket].iter().filter(|&&node| self.lacks_chain(node)).nth(BUCKET_SIZE / 2);
        poor.or_else(|| surplus().filter(|_| !no_chain)).copied().and_then(|node| self.remove(node)).is_some()
    }

    /// Drops the oldest other record in `node`'s bucket if that holds too many, of the kind of node that has more.
    fn trim_records(&mut self, node: NodeId) {
        let Some(bucket) = self.entries.get(&node).map(|entry| &self.buckets[entry.bucket]) else { return };
        let issued = |&other: &NodeId| Some((self.entries.get(&other)?.record.as_ref()?.claim().issued, other));
        let holders: Vec<_> = bucket.iter().filter_map(issued).collect();
        let no_chain = 2 * holders.iter().filter(|&&(_, other)| self.lacks_chain(other)).count() > holders.len();
        if holders.len() > RECORDS_PER_BUCKET
            && let Some((_, oldest)) =
                holders.into_iter().filter(|&(_, other)| other != node && self.lacks_chain(other) == no_chain).min()
            && let Some(entry) = self.entries.get_mut(&oldest)
        {
            entry.record = None;
        }
    }

    fn new_bucket(&self, group: NetGroup, source: NetGroup) -> usize {
        let among_sources = self.keyed_hash(NEW_BUCKETS_PER_SOURCE, ("new", group, source));
        self.keyed_hash(NEW_BUCKETS, ("source", source, among_sources))
    }

    fn tried_bucket(&self, node: NodeId, group: NetGroup) -> usize {
        let among_groups = self.keyed_hash(TRIED_BUCKETS_PER_GROUP, ("tried", node));
        NEW_BUCKETS + self.keyed_hash(TRIED_BUCKETS, ("group", group, among_groups))
    }

    /// A number below `count` that nobody can foresee without the key.
    fn keyed_hash(&self, count: usize, input: impl Serialize) -> usize {
        let input = serde_json::to_vec(&input).unwrap_or_default();
        let [high, low, ..] = Hash::of_parts(&[&self.key.0, &input]).0;
        usize::from(u16::from_be_bytes([high, low])) % count
    }
}

/// Takes a random item out.
fn draw<T>(items: &mut Vec<T>, rng: &mut impl Rng) -> Option<T> {
    (!items.is_empty()).then(|| items.swap_remove(rng.random_range(0..items.len())))
}
