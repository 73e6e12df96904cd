//! Runs of valid headers that lead to more work than our chain, and wait for their blocks.
//!
//! A branch starts at a stored block and is indexed by height, so "is this an ancestor of that" is one comparison.
//! Branches that fork from one another share their common headers.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use animesh_chain::{HeaderInfo, Work};
use animesh_wire::{Hash, Head, Height};

use crate::limits::{LOOKAHEAD, MAX_ANNOUNCED};

/// A validated header.
pub(crate) type HeaderRef = Arc<HeaderInfo>;

/// Orders tips: more work first, then the lower hash.
pub(crate) type Rank = (Work, Reverse<Hash>);

pub(crate) fn rank(info: &HeaderInfo) -> Rank {
    (info.total_work, Reverse(info.header.hash()))
}

pub(crate) fn head(info: &HeaderInfo) -> Head {
    Head { height: info.header.height, hash: info.header.hash() }
}

/// Headers in order, each the child of the one before.
#[derive(Clone, Default)]
pub(crate) struct Branch(VecDeque<HeaderRef>);

impl Branch {
    pub fn first(&self) -> Option<&HeaderRef> {
        self.0.front()
    }

    pub fn last(&self) -> Option<&HeaderRef> {
        self.0.back()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn at(&self, height: Height) -> Option<&HeaderRef> {
        self.0.get(self.index(height)?)
    }

    pub fn find(&self, head: Head) -> Option<&HeaderRef> {
        self.at(head.height).filter(|info| info.header.hash() == head.hash)
    }

    /// One of the last few headers, for an announcement that names no height.
    pub fn find_recent(&self, hash: Hash) -> Option<&HeaderRef> {
        self.0.iter().rev().take(MAX_ANNOUNCED).find(|info| info.hash() == hash)
    }

    /// The height of the last header that both branches have.
    pub fn common_height(&self, other: &Self) -> Option<Height> {
        let shared = self.0.partition_point(|info| other.find(head(info)).is_some());
        Some(self.0.get(shared.checked_sub(1)?)?.header.height)
    }

    /// Drops the header at `height` and all after it.
    pub fn cut(&mut self, height: Height) {
        self.0.truncate(self.index(height).unwrap_or(0));
    }

    /// Appends a run of headers, and keeps at most `before` of those that it had, if the run follows them.
    pub fn advance(&mut self, infos: &[HeaderRef], before: usize) {
        let Some(first) = infos.first() else { return };
        let follows = self.last().is_some_and(|last| last.hash() == first.header.parent);
        self.0.drain(..self.len().saturating_sub(if follows { before } else { 0 }));
        self.0.extend(infos.iter().cloned());
    }

    fn index(&self, height: Height) -> Option<usize> {
        height.0.checked_sub(self.first()?.header.height.0)?.try_into().ok()
    }
}

/// All branches. The syncer keeps their number bounded; each bounds its own length.
#[derive(Default)]
pub(crate) struct Branches(pub Vec<Branch>);

impl Branches {
    /// The longest branch that has `head`, and the header.
    pub fn find(&self, head: Head) -> Option<(&Branch, &HeaderRef)> {
        let branch = &self.0[self.position(head)?];
        Some((branch, branch.find(head)?))
    }

    /// The index of that branch.
    pub fn position(&self, head: Head) -> Option<usize> {
        (0..self.0.len()).filter(|&index| self.0[index].find(head).is_some()).max_by_key(|&index| self.0[index].len())
    }

    /// One of the last few headers of a branch, for an announcement that names no height.
    pub fn find_recent(&self, hash: Hash) -> Option<&HeaderRef> {
        self.0.iter().find_map(|branch| branch.find_recent(hash))
    }

    /// Whether `tip` is `ancestor`, or follows it in a branch.
    pub fn descends(&self, tip: &HeaderInfo, ancestor: Head) -> bool {
        tip.height() >= ancestor.height
            && self.0.iter().any(|branch| branch.find(head(tip)).is_some() && branch.find(ancestor).is_some())
    }

    /// How many headers may still follow `tip`, which is stored or in a branch.
    pub fn room_after(&self, tip: Head) -> usize {
        let used = self.find(tip).and_then(|(branch, _)| branch.index(tip.height)).map_or(0, |index| index + 1);
        LOOKAHEAD.saturating_sub(used)
    }

    /// Adds a run of new headers whose parent is stored or in a branch, as far as there is room.
    /// Returns the last one that was taken.
    pub fn insert(&mut self, parent: Head, infos: Vec<HeaderRef>) -> Option<HeaderRef> {
        let mut infos = VecDeque::from(infos);
        infos.truncate(self.room_after(parent));
        let last = infos.back()?.clone();
        if let Some(branch) = self.0.iter_mut().find(|branch| branch.last().is_some_and(|tip| head(tip) == parent)) {
            branch.0.append(&mut infos);
        } else {
            let mut fork = self.find(parent).map(|(branch, _)| branch.clone()).unwrap_or_default();
            fork.cut(parent.height.next());
            fork.0.append(&mut infos);
            self.0.push(fork);
        }
        Some(last)
    }

    /// Drops the run of headers whose blocks have just been stored, and their ancestors.
    pub fn drop_stored(&mut self, stored: &[HeaderRef]) {
        for branch in &mut self.0 {
            let last = stored.iter().rfind(|info| branch.find(head(info)).is_some());
            if let Some(index) = last.and_then(|info| branch.index(info.height())) {
                branch.0.drain(..=index);
            }
        }
        self.0.retain(|branch| branch.len() > 0);
    }
}
