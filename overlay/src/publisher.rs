//! This node's own pages: which agent is on which, and which pages must be signed again.

use std::collections::{BTreeMap, BTreeSet};

use animesh_wire::PeerAddr;

use crate::limits::{MAX_PAGE_BYTES, MAX_PAGE_ENTRIES, MAX_PAGES, PAGE_BYTES};
use crate::note::Own;

/// An agent could not be listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it does not fit in this node's part of the directory")]
pub struct DirectoryFull;

/// What a page is to say.
pub(crate) struct Draft {
    pub(crate) number: u8,
    pub(crate) issued: u64,
    pub(crate) addrs: Vec<PeerAddr>,
    pub(crate) entries: Vec<Own>,
}

/// Hosted agents and guests have pages apart while any is free, since guests come and go and each change sends a page again.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    Hosted(animesh_wire::Hash),
    Guest(crate::Protocol, String),
}

#[derive(Default)]
struct Sheet {
    entries: BTreeMap<Name, Own>,
    issued: u64,
}

#[derive(Default)]
pub(crate) struct Publisher {
    pages: BTreeMap<u8, Sheet>,
    places: BTreeMap<Name, u8>,
    stale: BTreeSet<u8>,
    addrs: Vec<PeerAddr>,
}

impl Sheet {
    fn others(&self, name: &Name) -> impl Iterator<Item = &Own> {
        self.entries.iter().filter(move |(other, _)| *other != name).map(|(_, own)| own)
    }

    /// Whether it is within the limits with `own` on it.
    fn fits(&self, name: &Name, own: &Own) -> bool {
        self.others(name).count() < MAX_PAGE_ENTRIES
            && self.others(name).chain([own]).map(Own::weight).sum::<usize>() <= MAX_PAGE_BYTES
    }

    /// Whether it also stays small, and of one kind.
    fn suits(&self, name: &Name, own: &Own) -> bool {
        self.others(name).all(|other| std::mem::discriminant(other) == std::mem::discriminant(own))
            && self.others(name).chain([own]).map(Own::size).sum::<usize>() <= PAGE_BYTES
            && self.fits(name, own)
    }
}

impl Publisher {
    /// Lists an agent, or changes what is listed under its name.
    pub(crate) fn put(&mut self, name: Name, own: Own) -> Result<(), DirectoryFull> {
        let first_that = |takes: fn(&Sheet, &Name, &Own) -> bool| {
            let mut numbers = self.places.get(&name).copied().into_iter().chain(0..MAX_PAGES);
            numbers.find(|number| self.pages.get(number).is_none_or(|sheet| takes(sheet, &name, &own)))
        };
        let number = first_that(Sheet::suits).or_else(|| first_that(Sheet::fits)).ok_or(DirectoryFull)?;
        self.remove(&name);
        self.places.insert(name.clone(), number);
        self.pages.entry(number).or_default().entries.insert(name, own);
        self.stale.insert(number);
        Ok(())
    }

    pub(crate) fn remove(&mut self, name: &Name) {
        if let Some(number) = self.places.remove(name) {
            self.pages.entry(number).or_default().entries.remove(name);
            self.stale.insert(number);
        }
    }

    pub(crate) fn addrs(&self) -> &[PeerAddr] {
        &self.addrs
    }

    pub(crate) fn set_addrs(&mut self, addrs: Vec<PeerAddr>) {
        if self.addrs != addrs {
            self.addrs = addrs;
            self.refresh();
        }
    }

    /// Has every page with anyone on it signed again. An empty one is left to expire.
    pub(crate) fn refresh(&mut self) {
        self.stale.extend(self.pages.iter().filter(|(_, sheet)| !sheet.entries.is_empty()).map(|(number, _)| number));
    }

    pub(crate) fn supersede(&mut self, number: u8, issued: u64) {
        let sheet = self.pages.entry(number).or_default();
        sheet.issued = sheet.issued.max(issued);
        self.stale.insert(number);
    }

    pub(crate) fn next_draft(&mut self, now_ms: u64) -> Option<Draft> {
        let number = self.stale.pop_first()?;
        let sheet = self.pages.entry(number).or_default();
        sheet.issued = now_ms.max(sheet.issued + 1);
        Some(Draft {
            number,
            issued: sheet.issued,
            addrs: self.addrs.clone(),
            entries: sheet.entries.values().cloned().collect(),
        })
    }
}
