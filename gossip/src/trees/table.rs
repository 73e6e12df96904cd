//! The trees that we have joined, with our route in each.
//!
//! Trees whose parent is the same peer are likely to have one owner. So they count as only a few towards the number
//! that a topic should have, and they make room for each other before any other tree does.

use std::time::{Duration, Instant};

use animesh_wire::mesh::{Route, TreeId};

use crate::limits::MAX_TREES;
use crate::peers::PeerKey;
use crate::tuning::{TREE_SETTLING, TREES};

/// How long after a change of our route no peer's can still rest on the old one.
const HOLD_DOWN: Duration = Duration::from_secs(3);
/// How long a tree without a route is kept. That is one more look for a route after the hold-down.
const KEPT_UNREACHABLE: Duration = Duration::from_secs(5);
/// When a tree has been used this often, the counts of all are halved.
const MAX_USES: u16 = 1024;

pub(super) struct Tree {
    pub id: TreeId,
    pub is_own: bool,
    pub joined_at: Instant,
    pub parent: Option<PeerKey>,
    /// When the parent last changed.
    pub moved_at: Instant,
    pub distance: u16,
    /// The least distance that a peer may still believe us to have. A peer that claims no less may be our descendant.
    pub feasible: u16,
    changed_at: Instant,
    uses: u16,
    /// Whether its route is to be chosen again.
    pub is_stale: bool,
    is_left: bool,
    /// The table's, when its route last changed.
    pub version: u64,
}

impl Tree {
    fn new(id: TreeId, now: Instant) -> Self {
        Self {
            id,
            is_own: false,
            joined_at: now,
            parent: None,
            moved_at: now,
            distance: Route::UNREACHABLE,
            feasible: Route::UNREACHABLE,
            changed_at: now,
            uses: 0,
            is_stale: true,
            is_left: false,
            version: 0,
        }
    }

    pub fn is_reachable(&self) -> bool {
        self.distance != Route::UNREACHABLE
    }

    /// Whether the whole network has had the time to join it.
    pub fn is_settled(&self, now: Instant) -> bool {
        self.is_reachable() && now >= self.joined_at + TREE_SETTLING
    }

    pub fn route(&self, receiver: PeerKey) -> Route {
        Route { tree: self.id, distance: self.distance, is_via_receiver: self.parent == Some(receiver) }
    }

    fn leave(&mut self) {
        (self.is_left, self.is_stale) = (true, true);
    }
}

#[derive(Default)]
pub(super) struct Table {
    /// In the order of their ids.
    pub trees: Vec<Tree>,
    pub version: u64,
}

impl Table {
    fn position(&self, id: TreeId) -> Result<usize, usize> {
        self.trees.binary_search_by_key(&id, |tree| tree.id)
    }

    pub fn get(&self, id: TreeId) -> Option<&Tree> {
        self.position(id).ok().map(|at| &self.trees[at])
    }

    pub fn get_mut(&mut self, id: TreeId) -> Option<&mut Tree> {
        self.position(id).ok().map(|at| &mut self.trees[at])
    }

    /// Says whether the tree is here.
    pub fn count_use(&mut self, id: TreeId) -> bool {
        let Some(tree) = self.get_mut(id) else { return false };
        tree.uses += 1;
        if tree.uses == MAX_USES {
            self.trees.iter_mut().for_each(|tree| tree.uses /= 2);
        }
        true
    }

    /// Adds a tree that is not here, if there is room or it `may_evict` another. Those that were left are still kept
    /// for a moment, in as much room again.
    pub fn join(&mut self, id: TreeId, may_evict: bool, now: Instant) -> Option<&mut Tree> {
        let at = self.position(id).err().filter(|_| self.trees.len() < 2 * MAX_TREES)?;
        if self.joined().count() >= MAX_TREES {
            if !may_evict {
                return None;
            }
            let parents = self.parents();
            let busiest = parents.chunk_by(|a, b| a == b).max_by_key(|same| same.len())?[0];
            let its_trees = self.trees.iter_mut().filter(|tree| !tree.is_left && tree.parent == busiest);
            its_trees.min_by_key(|tree| (tree.uses, tree.joined_at))?.leave();
        }
        self.trees.insert(at, Tree::new(id, now));
        self.trees.get_mut(at)
    }

    fn joined(&self) -> impl Iterator<Item = &Tree> {
        self.trees.iter().filter(|tree| !tree.is_left)
    }

    /// The parent of each tree, in order.
    fn parents(&self) -> Vec<Option<PeerKey>> {
        let mut parents = Vec::from_iter(self.joined().map(|tree| tree.parent));
        parents.sort_unstable();
        parents
    }

    /// The number of trees, of which one of our `links` can supply a third, or more if they are few.
    pub fn count_diverse(&self, links: usize) -> usize {
        let most = (TREES / 3).max(2 * TREES / links);
        self.parents().chunk_by(|a, b| a == b).map(|same| same.len().min(most)).sum()
    }

    pub fn median_distance(&self) -> u16 {
        let mut distances = Vec::from_iter(self.trees.iter().filter(|it| it.is_reachable()).map(|it| it.distance));
        distances.sort_unstable();
        distances.get(distances.len() / 2).copied().unwrap_or(0)
    }

    /// Gives each stale tree the parent and distance that are `best`. Returns those that change, with their old parents.
    pub fn reroute(
        &mut self,
        now: Instant,
        best: impl Fn(&Tree) -> Option<(PeerKey, u16)>,
    ) -> Vec<(&Tree, Option<PeerKey>)> {
        let (version, mut changed) = (self.version + 1, Vec::new());
        for tree in self.trees.iter_mut().filter(|tree| tree.is_stale) {
            let (parent, distance) = if tree.is_left {
                (None, Route::UNREACHABLE)
            } else if tree.is_own {
                (None, 0)
            } else {
                best(tree).map_or((None, Route::UNREACHABLE), |(parent, distance)| (Some(parent), distance))
            };
            tree.is_stale = false;
            if (parent, distance) != (tree.parent, tree.distance) {
                let former = std::mem::replace(&mut tree.parent, parent);
                tree.moved_at = if parent == former { tree.moved_at } else { now };
                (tree.distance, tree.feasible, tree.changed_at) = (distance, tree.feasible.min(distance), now);
                (tree.version, self.version) = (version, version);
                changed.push((&*tree, former));
            }
        }
        changed
    }

    /// Ends hold-downs, and forgets the trees that have had no route for a while. Says whether there were any of those.
    pub fn expire(&mut self, leaves_all: bool, now: Instant) -> bool {
        let before = self.trees.len();
        self.trees.retain(|tree| tree.is_reachable() || now < tree.changed_at + KEPT_UNREACHABLE);
        for tree in &mut self.trees {
            if leaves_all {
                tree.leave();
            } else if tree.feasible < tree.distance && now >= tree.changed_at + HOLD_DOWN {
                (tree.feasible, tree.is_stale) = (tree.distance, true);
            }
        }
        self.trees.len() < before
    }
}
