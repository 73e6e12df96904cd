//! The headers that we know of: our tip, the branches that lead to more work, and the target among them.

use std::sync::Arc;

use animesh_chain::HeaderInfo;
use animesh_wire::{Hash, Head};

use crate::branch::{Branch, Branches, HeaderRef, Rank, head};
use crate::limits::MAX_INVALID;
use crate::recent::Recent;
use crate::stored::Stored;

/// The last header of what we download.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub tip: Head,
    /// The work that it is proven to lead to, which in a redownload is more than its own.
    pub rank: Rank,
    /// Its blocks are expected to come.
    pub credible: bool,
}

pub(crate) struct HeaderTree {
    /// Our best block, as of the last import.
    pub tip: HeaderInfo,
    pub branches: Branches,
    pub target: Option<Target>,
    /// The last import and a few blocks before it, which a lookup that ran beside the import may have missed.
    pub imported: Branch,
    /// The latest blocks that were found invalid, so that none is downloaded twice.
    pub invalid: Recent<Hash, ()>,
    /// The stored headers that the last event named.
    stored: Vec<HeaderRef>,
}

impl HeaderTree {
    pub fn new(tip: HeaderInfo) -> Self {
        let (branches, imported, stored) = Default::default();
        Self { tip, branches, target: None, imported, invalid: Recent::new(MAX_INVALID), stored }
    }

    pub fn note_stored(&mut self, stored: Stored) {
        self.stored.clear();
        self.stored.extend(stored.0.into_iter().map(Arc::new));
    }

    /// A header that is in a branch, or is known to be stored.
    pub fn known(&self, header: Head) -> Option<HeaderRef> {
        let in_branch = self.branches.find(header).map(|(_, info)| info.clone());
        in_branch.or_else(|| self.imported.find(header).cloned()).or_else(|| self.find_stored(header.hash))
    }

    /// A stored header that is recent, or that the last event named.
    pub fn find_stored(&self, hash: Hash) -> Option<HeaderRef> {
        let info = self.stored.iter().find(|info| info.hash() == hash).or_else(|| self.imported.find_recent(hash));
        let info = info.cloned().or_else(|| (hash == self.tip.hash()).then(|| Arc::new(self.tip)))?;
        (!self.is_invalid(hash)).then_some(info)
    }

    /// How many of a run of headers we have. Only the last of them need be known, since it vouches for its ancestors.
    pub fn count_known(&self, run: impl DoubleEndedIterator<Item = Head>) -> usize {
        run.rev().skip_while(|&header| self.known(header).is_none()).count()
    }

    pub fn is_invalid(&self, hash: Hash) -> bool {
        self.invalid.map().contains_key(&hash)
    }

    /// The end of our path: the target, or else our best block.
    pub fn top(&self) -> Head {
        self.target.map_or(head(&self.tip), |target| target.tip)
    }

    pub fn target_branch(&self) -> Option<&Branch> {
        Some(self.branches.find(self.target?.tip)?.0)
    }
}
