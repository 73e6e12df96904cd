//! The notes that a node holds, within bounds, and which neighbours are nearest to each note's origin.
//!
//! Identities cost nothing, so a bound per origin alone would let one attacker fill the directory. Each note is
//! therefore also held against the peer that brought it, and when room is short, the peer that brought most gives way.

use std::collections::{BTreeMap, BTreeSet};

use animesh_wire::agents::{Have, Page};
use animesh_wire::{ConnectionId, NodeId, PeerAddr};

use crate::limits::{MAX_DIRECTORY_BYTES, MAX_HOPS, MAX_ORIGIN_BYTES, MAX_PAGE_BYTES};
use crate::note::is_current;
use crate::{DirectoryRecord, Key, Listing};

/// Next hops that are remembered for each origin.
const MAX_HINTS: usize = 4;
/// Bytes from which a directory fetches new pages only to even out its peers' shares.
const FULL: usize = MAX_DIRECTORY_BYTES - MAX_DIRECTORY_BYTES / 16;
/// Bytes from which a neighbour's directory may be full. It does not announce what it has left out.
pub(crate) const NEARLY_FULL: usize = MAX_DIRECTORY_BYTES - MAX_DIRECTORY_BYTES / 8;
/// Bytes of one origin's notes that nodes of version 0.1.0 hold, and so pass on.
const OLD_ORIGIN_BYTES: usize = 4 << 20;

struct Held {
    note: DirectoryRecord,
    /// Its place in the order of arrival.
    serial: u64,
    /// `None` for our own.
    bringer: Option<ConnectionId>,
}

#[derive(Default)]
struct Origin {
    bytes: usize,
    /// Neighbours with their distance from the origin, the nearest first.
    hints: Vec<(u8, ConnectionId)>,
}

#[derive(Default)]
struct Brought {
    bytes: usize,
    serials: BTreeSet<u64>,
}

#[derive(Default)]
pub(crate) struct Directory {
    notes: BTreeMap<Page, Held>,
    by_arrival: BTreeMap<u64, Page>,
    by_key: BTreeSet<(Key, Page)>,
    origins: BTreeMap<NodeId, Origin>,
    brought: BTreeMap<ConnectionId, Brought>,
    bytes: usize,
    last_serial: u64,
    /// When a note was last left out for lack of room, in Unix milliseconds.
    overflowed: Option<u64>,
}

impl Directory {
    pub(crate) fn get(&self, page: Page) -> Option<&DirectoryRecord> {
        self.notes.get(&page).map(|held| &held.note)
    }

    pub(crate) fn len(&self) -> usize {
        self.notes.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether a note that still holds may be missing.
    pub(crate) fn is_partial(&self, now_ms: u64) -> bool {
        let may_be_cut = |origin: &Origin| {
            (OLD_ORIGIN_BYTES - MAX_PAGE_BYTES..=OLD_ORIGIN_BYTES).contains(&origin.bytes)
                && origin.hints.first().is_some_and(|&(hops, _)| hops > 0)
        };
        self.bytes > NEARLY_FULL
            || self.overflowed.is_some_and(|when| is_current(when, now_ms))
            || self.origins.values().any(may_be_cut)
    }

    /// Whether to fetch a new page that `peer` offers. A full directory takes only what evens the peers' shares out, so
    /// that its traffic stops growing with the network.
    pub(crate) fn has_room_for(&mut self, peer: ConnectionId, now_ms: u64) -> bool {
        let share = self.brought.get(&peer).map_or(0, |brought| brought.bytes);
        let has_room = self.bytes < FULL || self.brought.values().any(|other| other.bytes / 2 > share);
        if !has_room {
            self.overflowed = Some(now_ms);
        }
        has_room
    }

    /// Holds `note`, unless a later one is held or its origin has used its share. Says whether anything changed.
    pub(crate) fn insert(&mut self, note: DirectoryRecord, bringer: Option<ConnectionId>, now_ms: u64) -> bool {
        let (page, weight) = (note.page(), note.weight());
        let replaced = self.get(page);
        if replaced.is_some_and(|held| held.issued() >= note.issued()) {
            return false;
        }
        let others = self.origins.get(&page.origin).map_or(0, |origin| origin.bytes)
            - replaced.map_or(0, DirectoryRecord::weight);
        if bringer.is_some() && others + weight > MAX_ORIGIN_BYTES {
            self.overflowed = Some(now_ms);
            return false;
        }
        // Counted before the old note goes, so that the origin's hints stay.
        self.origins.entry(page.origin).or_default().bytes += weight;
        self.remove(page);
        while self.bytes + weight > MAX_DIRECTORY_BYTES
            && let Some(&oldest) =
                self.brought.values().max_by_key(|brought| brought.bytes).and_then(|most| most.serials.first())
        {
            self.remove(self.by_arrival[&oldest]);
            self.overflowed = Some(now_ms);
        }
        self.last_serial += 1;
        self.bytes += weight;
        self.by_arrival.insert(self.last_serial, page);
        self.by_key.extend(note.keys().map(|key| (key, page)));
        if let Some(peer) = bringer {
            let brought = self.brought.entry(peer).or_default();
            brought.bytes += weight;
            brought.serials.insert(self.last_serial);
        }
        self.notes.insert(page, Held { note, serial: self.last_serial, bringer });
        true
    }

    fn remove(&mut self, page: Page) {
        let Some(Held { note, serial, bringer }) = self.notes.remove(&page) else { return };
        self.bytes -= note.weight();
        self.by_arrival.remove(&serial);
        note.keys().for_each(|key| _ = self.by_key.remove(&(key, page)));
        if let Some(origin) = self.origins.get_mut(&page.origin) {
            origin.bytes -= note.weight();
            if origin.bytes == 0 {
                self.origins.remove(&page.origin);
            }
        }
        if let Some(peer) = bringer
            && let Some(brought) = self.brought.get_mut(&peer)
        {
            brought.bytes -= note.weight();
            brought.serials.remove(&serial);
            if brought.serials.is_empty() {
                self.brought.remove(&peer);
            }
        }
    }

    /// Drops what has expired, and says whether there was any.
    pub(crate) fn expire(&mut self, now_ms: u64) -> bool {
        let expired = self.notes.iter().filter(|(_, held)| !is_current(held.note.issued(), now_ms));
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
        self.notes.range(Page { origin, number: 0 }..=Page { origin, number: u8::MAX }).map(|(_, held)| &held.note)
    }

    /// The agents under `key`, or all of them; the latest word first.
    pub(crate) fn listings(&self, key: Option<Key>) -> Vec<Listing> {
        let mut listings: Vec<_> = match key {
            Some(key) => self.pages_with(key).flat_map(|note| note.listings(Some(key))).collect(),
            None => self.notes.values().flat_map(|held| held.note.listings(None)).collect(),
        };
        listings.sort_by_key(|listing| std::cmp::Reverse(listing.issued));
        listings
    }

    pub(crate) fn addrs_of(&self, origin: NodeId) -> Vec<PeerAddr> {
        let latest = self.pages_of(origin).max_by_key(|note| note.issued());
        latest.into_iter().flat_map(DirectoryRecord::addrs).map(|addr| addr.clone().pinned(origin)).collect()
    }

    /// What has arrived since the note with the serial number `after`, each with its own.
    pub(crate) fn news(&self, after: u64, own: NodeId) -> impl Iterator<Item = (u64, Have)> {
        self.by_arrival.range(after + 1..).map(move |(&serial, &page)| {
            (serial, Have { page, issued: self.notes[&page].note.issued(), hops: self.distance(page.origin, own) })
        })
    }

    /// How many links away `origin` is, by the best neighbour's word.
    pub(crate) fn distance(&self, origin: NodeId, own: NodeId) -> u8 {
        let nearest = self.origins.get(&origin).and_then(|origin| origin.hints.first());
        if origin == own { 0 } else { nearest.map_or(MAX_HOPS, |&(hops, _)| hops.saturating_add(1).min(MAX_HOPS)) }
    }

    /// The neighbours to try for `origin`, the nearest first.
    pub(crate) fn next_hops(&self, origin: NodeId) -> impl Iterator<Item = ConnectionId> {
        self.origins.get(&origin).into_iter().flat_map(|origin| origin.hints.iter().map(|&(_, peer)| peer))
    }

    /// Notes that `peer` is `hops` links from `origin`.
    pub(crate) fn hint(&mut self, origin: NodeId, peer: ConnectionId, hops: u8) {
        let Some(Origin { hints, .. }) = self.origins.get_mut(&origin) else { return };
        hints.retain(|&(_, other)| other != peer);
        hints.insert(hints.partition_point(|&(other, _)| other <= hops), (hops, peer));
        hints.truncate(MAX_HINTS);
    }

    /// Puts `peer` last among the ways to `origin`, so that any fresh word outranks it.
    pub(crate) fn doubt(&mut self, origin: NodeId, peer: ConnectionId) {
        if self.next_hops(origin).any(|other| other == peer) {
            self.hint(origin, peer, MAX_HOPS);
        }
    }

    pub(crate) fn forget_hints_of(&mut self, peer: ConnectionId) {
        self.origins.values_mut().for_each(|origin| origin.hints.retain(|&(_, other)| other != peer));
    }
}
