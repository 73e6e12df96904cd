//! This node's own pages: which entry is on which, and which pages must be signed again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use animesh_wire::PeerAddr;
use animesh_wire::mesh::ShortId;

use crate::limits::{KEY_WEIGHT, MAX_PAGE_BYTES, MAX_PAGE_ENTRIES, MAX_PAGES, PAGE_BYTES};
use crate::record::{LocalEntry, ROUTING_PAGE};

/// An entry could not be listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it does not fit in this node's part of the directory")]
pub struct DirectoryFull;

/// Names one of this node's entries. It is never sent.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId {
    /// Groups share no page while any is free, so that entries that change often do not resend those that do not.
    pub group: u8,
    /// Its name within the group.
    pub name: Vec<u8>,
}

/// One page's content.
#[derive(Clone, Default)]
pub(crate) struct Draft {
    pub(crate) entries: BTreeMap<EntryId, Arc<LocalEntry>>,
    pub(crate) topics: Vec<ShortId>,
    pub(crate) issued: u64,
}

impl Draft {
    fn others(&self, id: &EntryId) -> impl Iterator<Item = &LocalEntry> {
        self.entries.iter().filter(move |(other, _)| *other != id).map(|(_, entry)| &**entry)
    }

    /// Whether it is within the limits with `entry` on it.
    fn fits(&self, id: &EntryId, entry: &LocalEntry) -> bool {
        let weights = self.others(id).chain([entry]).map(|entry| entry.size + KEY_WEIGHT * entry.parsed.keys.len());
        self.others(id).count() < MAX_PAGE_ENTRIES && weights.sum::<usize>() <= MAX_PAGE_BYTES
    }

    /// Whether it also stays small, and of one group.
    fn fits_well(&self, id: &EntryId, entry: &LocalEntry) -> bool {
        self.entries.keys().all(|other| other.group == id.group)
            && self.others(id).chain([entry]).map(|entry| entry.size).sum::<usize>() <= PAGE_BYTES
            && self.fits(id, entry)
    }
}

#[derive(Default)]
pub(crate) struct Publisher {
    pages: BTreeMap<u8, Draft>,
    page_of: BTreeMap<EntryId, u8>,
    stale: BTreeSet<u8>,
    pub(crate) addrs: Vec<PeerAddr>,
    /// Listeners that need the routing page.
    listeners: usize,
}

impl Publisher {
    /// Lists an entry, in place of any with the same id.
    pub(crate) fn insert(&mut self, id: EntryId, entry: LocalEntry) -> Result<(), DirectoryFull> {
        let first_that = |fits: fn(&Draft, &EntryId, &LocalEntry) -> bool| {
            let mut numbers = self.page_of.get(&id).copied().into_iter().chain(0..MAX_PAGES);
            numbers.find(|number| fits(self.pages.get(number).unwrap_or(&Draft::default()), &id, &entry))
        };
        let number = first_that(Draft::fits_well).or_else(|| first_that(Draft::fits)).ok_or(DirectoryFull)?;
        self.remove(&id);
        self.page_of.insert(id.clone(), number);
        self.edit(number).entries.insert(id, Arc::new(entry));
        Ok(())
    }

    pub(crate) fn remove(&mut self, id: &EntryId) {
        if let Some(number) = self.page_of.remove(id) {
            self.edit(number).entries.remove(id);
        }
    }

    /// A page, which will be signed again.
    fn edit(&mut self, number: u8) -> &mut Draft {
        self.stale.insert(number);
        self.pages.entry(number).or_default()
    }

    pub(crate) fn add_listener(&mut self) {
        self.listeners += 1;
        if self.listeners == 1 {
            self.stale.insert(ROUTING_PAGE);
        }
    }

    pub(crate) fn remove_listener(&mut self) {
        self.listeners -= 1;
    }

    pub(crate) fn set_topics(&mut self, topics: Vec<ShortId>) {
        self.edit(ROUTING_PAGE).topics = topics;
    }

    pub(crate) fn set_addrs(&mut self, addrs: Vec<PeerAddr>) {
        if self.addrs != addrs {
            self.addrs = addrs;
            self.refresh();
        }
    }

    /// Has every page in use signed again. The others are left to expire.
    pub(crate) fn refresh(&mut self) {
        let is_routed = self.listeners > 0 || self.pages.get(&ROUTING_PAGE).is_some_and(|page| !page.topics.is_empty());
        self.stale.extend(self.page_of.values().copied().chain(is_routed.then_some(ROUTING_PAGE)));
    }

    pub(crate) fn supersede(&mut self, number: u8, issued: u64) {
        let page = self.edit(number);
        page.issued = page.issued.max(issued);
    }

    /// The pages to sign now, by number.
    pub(crate) fn take_stale(&mut self, now_ms: u64) -> Vec<(u8, Draft)> {
        let mut drafts = Vec::new();
        while let Some(number) = self.stale.pop_first() {
            let page = self.pages.entry(number).or_default();
            page.issued = now_ms.max(page.issued + 1);
            drafts.push((number, page.clone()));
        }
        drafts
    }
}
