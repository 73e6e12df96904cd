//! The records that a node holds, within bounds, and which peers are nearest to each record's origin.
//!
//! Identities cost nothing, so a bound per origin alone would let one attacker fill the directory. Each record is
//! therefore also charged to the peer that sent it, and when room is short, that with the most is evicted from.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};

use animesh_wire::mesh::ShortId;
use animesh_wire::overlay::{Have, Page};
use animesh_wire::{ConnectionId, NodeId, PeerAddr};

use crate::limits::{MAX_DIRECTORY_BYTES, MAX_HOPS, MAX_ORIGIN_BYTES, MAX_PAGE_BYTES};
use crate::record::{DirectoryRecord, Key, Listing, is_current};

/// Next hops that are remembered for each origin.
const MAX_ROUTES: usize = 4;
const _: () = assert!(MAX_ORIGIN_BYTES <= nearly_full(MAX_DIRECTORY_BYTES));
/// Bytes of one origin's records that nodes of version 0.1.0 hold, and so pass on.
const V010_ORIGIN_BYTES: usize = 4 << 20;

/// Bytes from which a directory fetches new pages only to even out its peers' shares.
const fn full(capacity: usize) -> usize {
    capacity - capacity / 16
}

/// Bytes from which a peer's directory may be full. It does not announce what it has left out.
const fn nearly_full(capacity: usize) -> usize {
    capacity - capacity / 8
}

struct Stored {
    record: DirectoryRecord,
    /// Its position in the order of arrival.
    serial: u64,
    /// `None` for our own.
    source: Option<ConnectionId>,
}

#[derive(Default)]
struct Origin {
    bytes: usize,
    /// Peers with their distance from the origin, the nearest first.
    routes: Vec<(u8, ConnectionId)>,
}

#[derive(Default)]
struct Usage {
    bytes: usize,
    by_serial: BTreeMap<u64, Page>,
}

/// The records that a node holds, and the routes to their origins.
#[derive(Default)]
pub struct Directory {
    /// In bytes, if it is less than [`MAX_DIRECTORY_BYTES`].
    pub(crate) reduced_capacity: Option<usize>,
    records: BTreeMap<Page, Stored>,
    /// The records that may be announced, by serial number.
    relayable: BTreeMap<u64, Page>,
    by_key: BTreeSet<(Key, Page)>,
    origins: BTreeMap<NodeId, Origin>,
    usage: BTreeMap<ConnectionId, Usage>,
    bytes: usize,
    last_serial: u64,
    /// When a record was last left out for lack of room, in Unix milliseconds.
    overflowed: Option<u64>,
}

impl Directory {
    fn capacity(&self) -> usize {
        self.reduced_capacity.unwrap_or(MAX_DIRECTORY_BYTES)
    }

    pub(crate) fn get(&self, page: Page) -> Option<&DirectoryRecord> {
        self.records.get(&page).map(|held| &held.record)
    }

    pub(crate) fn len(&self) -> usize {
        self.records.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether a record that is still valid may be missing.
    pub fn is_partial(&self, now_ms: u64) -> bool {
        let may_be_cut = |origin: &Origin| {
            (V010_ORIGIN_BYTES - MAX_PAGE_BYTES..=V010_ORIGIN_BYTES).contains(&origin.bytes)
                && origin.routes.first().is_some_and(|&(hops, _)| hops > 0)
        };
        self.bytes > nearly_full(self.capacity())
            || self.overflowed.is_some_and(|when| is_current(when, now_ms))
            || self.origins.values().any(may_be_cut)
    }

    /// Whether to fetch a new page that `peer` offers. A full directory takes only what evens the peers' shares out, so
    /// that its traffic stops growing with the network.
    pub(crate) fn has_room_for(&mut self, peer: ConnectionId, now_ms: u64) -> bool {
        let share = self.usage.get(&peer).map_or(0, |usage| usage.bytes);
        let has_room = self.bytes < full(self.capacity()) || self.usage.values().any(|other| other.bytes / 2 > share);
        if !has_room {
            self.overflowed = Some(now_ms);
        }
        has_room
    }

    /// Stores `record`, unless a later one is held or its origin has used its share. Says whether anything changed.
    pub(crate) fn insert(&mut self, record: DirectoryRecord, source: Option<ConnectionId>, now_ms: u64) -> bool {
        let (page, weight) = (record.page(), record.weight());
        let replaced = self.get(page);
        if replaced.is_some_and(|held| held.issued() >= record.issued()) {
            return false;
        }
        let others = self.origins.get(&page.origin).map_or(0, |origin| origin.bytes)
            - replaced.map_or(0, DirectoryRecord::weight);
        if source.is_some() && others + weight > MAX_ORIGIN_BYTES {
            self.overflowed = Some(now_ms);
            return false;
        }
        // Counted before the old record goes, so that the origin's routes stay.
        self.origins.entry(page.origin).or_default().bytes += weight;
        self.remove(page);
        while self.bytes + weight > self.capacity()
            && let Some(most) = self.usage.values().max_by_key(|usage| usage.bytes)
            && let Some(&oldest) = most.by_serial.values().next()
        {
            self.remove(oldest);
            self.overflowed = Some(now_ms);
        }
        self.last_serial += 1;
        self.bytes += weight;
        if record.is_relayable() {
            self.relayable.insert(self.last_serial, page);
        }
        self.by_key.extend(record.keys().map(|key| (key, page)));
        if let Some(peer) = source {
            let usage = self.usage.entry(peer).or_default();
            usage.bytes += weight;
            usage.by_serial.insert(self.last_serial, page);
        }
        self.records.insert(page, Stored { record, serial: self.last_serial, source });
        true
    }

    fn remove(&mut self, page: Page) {
        let Some(Stored { record, serial, source }) = self.records.remove(&page) else { return };
        self.bytes -= record.weight();
        self.relayable.remove(&serial);
        for key in record.keys() {
            self.by_key.remove(&(key, page));
        }
        if let Some(origin) = self.origins.get_mut(&page.origin) {
            origin.bytes -= record.weight();
            if origin.bytes == 0 {
                self.origins.remove(&page.origin);
            }
        }
        if let Some(peer) = source
            && let Some(usage) = self.usage.get_mut(&peer)
        {
            usage.bytes -= record.weight();
            usage.by_serial.remove(&serial);
            if usage.by_serial.is_empty() {
                self.usage.remove(&peer);
            }
        }
    }

    /// Drops what has expired, and says whether there was any.
    pub(crate) fn expire(&mut self, now_ms: u64) -> bool {
        let expired = self.records.iter().filter(|(_, held)| !is_current(held.record.issued(), now_ms));
        let expired: Vec<_> = expired.map(|(&page, _)| page).collect();
        expired.iter().for_each(|&page| self.remove(page));
        !expired.is_empty()
    }

    /// The pages with something under `key`.
    pub(crate) fn pages_with(&self, key: Key) -> impl Iterator<Item = &DirectoryRecord> {
        let first = Page { origin: NodeId([0; 32]), number: 0 };
        self.by_key
            .range((key, first)..)
            .take_while(move |(other, _)| *other == key)
            .filter_map(|&(_, page)| self.get(page))
    }

    pub(crate) fn pages_of(&self, origin: NodeId) -> impl Iterator<Item = &DirectoryRecord> {
        self.records.range(Page { origin, number: 0 }..=Page { origin, number: u8::MAX }).map(|(_, held)| &held.record)
    }

    /// The entries of type `T` under `key`, or all of them; the latest first.
    pub fn listings<T: Any + Clone>(&self, key: Option<Key>) -> Vec<Listing<T>> {
        let mut listings: Vec<_> = match key {
            Some(key) => self.pages_with(key).flat_map(|record| record.listings(Some(key))).collect(),
            None => self.records.values().flat_map(|held| held.record.listings(None)).collect(),
        };
        listings.sort_by_key(|listing| std::cmp::Reverse(listing.issued));
        listings
    }

    /// Each named topic that a node lists, with that node and the date of its record.
    pub fn subscriptions(&self) -> impl Iterator<Item = (ShortId, NodeId, u64)> {
        let records = self.records.values().map(|held| &held.record);
        records.flat_map(|record| record.topics().map(|topic| (topic, record.page().origin, record.issued())))
    }

    pub(crate) fn addrs_of(&self, origin: NodeId) -> Vec<PeerAddr> {
        let latest = self.pages_of(origin).max_by_key(|record| record.issued());
        latest.into_iter().flat_map(DirectoryRecord::addrs).map(|addr| addr.clone().pinned(origin)).collect()
    }

    /// What has arrived since the record with the serial number `after`, each with its own.
    pub(crate) fn announcements(&self, after: u64, own: NodeId) -> impl Iterator<Item = (u64, Have)> {
        self.relayable.range(after + 1..).map(move |(&serial, &page)| {
            (serial, Have { page, issued: self.records[&page].record.issued(), hops: self.distance(page.origin, own) })
        })
    }

    /// How many hops away `origin` is, by the best route.
    pub(crate) fn distance(&self, origin: NodeId, own: NodeId) -> u8 {
        let nearest = self.origins.get(&origin).and_then(|origin| origin.routes.first());
        if origin == own { 0 } else { nearest.map_or(MAX_HOPS, |&(hops, _)| hops.saturating_add(1).min(MAX_HOPS)) }
    }

    /// The peers to try for `origin`, the nearest first.
    pub(crate) fn next_hops(&self, origin: NodeId) -> impl Iterator<Item = ConnectionId> {
        self.origins.get(&origin).into_iter().flat_map(|origin| origin.routes.iter().map(|&(_, peer)| peer))
    }

    /// Adds a route: `peer` is `hops` hops from `origin`.
    pub(crate) fn add_route(&mut self, origin: NodeId, peer: ConnectionId, hops: u8) {
        let Some(Origin { routes, .. }) = self.origins.get_mut(&origin) else { return };
        routes.retain(|&(_, other)| other != peer);
        routes.insert(routes.partition_point(|&(other, _)| other <= hops), (hops, peer));
        routes.truncate(MAX_ROUTES);
    }

    /// Puts `peer` last among the routes to `origin`, so that any fresh announcement outranks it.
    pub(crate) fn demote_route(&mut self, origin: NodeId, peer: ConnectionId) {
        if self.next_hops(origin).any(|other| other == peer) {
            self.add_route(origin, peer, MAX_HOPS);
        }
    }

    pub(crate) fn remove_routes_via(&mut self, peer: ConnectionId) {
        self.origins.values_mut().for_each(|origin| origin.routes.retain(|&(_, other)| other != peer));
    }
}
