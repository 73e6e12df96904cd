//! One topic's broadcast trees: a few dozen shortest-path trees, each rooted at a node that publishes.
//!
//! An object is pushed along the edges of the tree whose root is nearest to its origin, up as well as down, so each
//! node gets one copy at about the speed of a flood. The trees are kept by distance vectors: a node's parent is the
//! peer whose distance from the root, plus the link's, is least. Babel's feasibility condition (RFC 8966) keeps loops
//! out, with a hold-down in place of its sequence numbers.
//!
//! Nobody is elected. A publisher starts a tree by naming it on a valid object, while it sees too few.

mod repair;
mod table;

use std::time::{Duration, Instant};

use animesh_wire::TreeHint;
use animesh_wire::limits::MAX_ROUTES;
use animesh_wire::mesh::{Route, TreeId, Update};
use rand::RngExt;

pub(crate) use self::repair::{Arrival, Repair};
use self::table::{Table, Tree};
use crate::limits::{MAX_HOLD, REROUTE_INTERVAL};
use crate::peers::{Peer, PeerKey, Peers, PerPeer};
use crate::score::Standing;
use crate::shared::Shared;
use crate::tuning::{HOLD_SLACK, HOP_COST, NEAR, NEW_TREE_GAP, NEW_TREE_ODDS, TREE_SETTLING, TREES};

/// A peer with the trees feature that gets our announcements.
#[derive(Default)]
struct Link {
    /// Its routes, in the order of their trees.
    routes: Vec<Route>,
    /// The milliseconds that it adds to them. `None` if it may not be a parent.
    cost: Option<u16>,
    excluded_until: Option<Instant>,
    /// The version of our table that it has been told.
    told: u64,
    /// Whether what it has not been told may change its own routes. Other changes wait for a frame that goes anyway.
    is_urgent: bool,
    /// Whether it wants announcements at once.
    distrusts: bool,
    /// Whether it has been told that we do.
    knows_our_distrust: bool,
}

impl Link {
    fn route(&self, tree: TreeId) -> Option<&Route> {
        self.routes.binary_search_by_key(&tree, |route| route.tree).ok().map(|at| &self.routes[at])
    }

    /// Only a PING's round trip counts, since a peer can make an answer seem early by sending it unasked. Near peers all
    /// cost the same, or noise would shape the tree.
    fn current_cost(&self, peer: &Peer, now: Instant) -> Option<u16> {
        let is_eligible = peer.standing == Standing::Good && self.excluded_until.is_none_or(|until| now >= until);
        is_eligible.then(|| (peer.ping_rtt.max(NEAR) / 2 + HOP_COST).as_millis() as u16)
    }

    /// Whether its route in a tree goes through us, or should.
    fn is_affected_by(&self, tree: &Tree) -> bool {
        let offer = tree.distance.saturating_add(self.cost.unwrap_or(0));
        self.route(tree.id).map_or(tree.is_reachable(), |route| route.is_via_receiver || offer < route.distance)
    }
}

/// What a peer is to us in one tree.
#[derive(Clone, Copy, Default)]
pub(crate) struct Relation {
    /// It is our parent or our child.
    pub is_edge: bool,
    /// It counts on the tree, and needs neither other pushes nor prompt announcements.
    pub waits: bool,
}

pub(crate) struct Trees {
    table: Table,
    links: PerPeer<Box<Link>>,
    peers: Vec<PeerKey>,
    /// Whether we take part. A node under pressure would not pass objects on.
    is_active: bool,
    /// When the routes are next chosen, if any may have changed.
    reroute_at: Option<Instant>,
    rerouted_at: Option<Instant>,
    /// Whether peers have routes that we should look at for trees to join.
    has_unjoined: bool,
    /// By then we know the trees of our first peers.
    may_start_at: Option<Instant>,
    /// Twice the distance of the median root, which is about the time that an object takes to reach every node.
    span: Duration,
}

impl Trees {
    pub fn new() -> Self {
        let (table, peers, reroute_at, rerouted_at, may_start_at, span) = Default::default();
        let links = PerPeer::new();
        Self { table, links, peers, is_active: true, reroute_at, rerouted_at, has_unjoined: false, may_start_at, span }
    }

    pub fn len(&self) -> usize {
        self.table.trees.len()
    }

    /// How long after we have an object it is overdue at a peer, if validation takes `load`.
    pub fn hold(&self, load: Duration) -> Duration {
        (self.span + HOLD_SLACK + 4 * load).min(MAX_HOLD)
    }

    pub fn add_link(&mut self, peer: &Peer, excluded_until: Option<Instant>, now: Instant) {
        if peer.supports_trees && self.links.get(peer.key).is_none() {
            let mut link = Link { excluded_until, is_urgent: true, ..Link::default() };
            link.cost = link.current_cost(peer, now);
            self.links.get_or_insert_with(peer.key, || Box::new(link));
            if self.peers.is_empty() {
                self.may_start_at = Some(now + TREE_SETTLING);
            }
            self.peers.push(peer.key);
        }
    }

    pub fn remove_link(&mut self, peer: PeerKey, peers: &mut Peers, now: Instant) {
        if self.links.remove(peer).is_some() {
            self.peers.retain(|&other| other != peer);
            self.table.trees.iter_mut().for_each(|tree| tree.is_stale |= tree.parent == Some(peer));
            self.reroute(peers, now);
        }
    }

    /// Takes a peer for nobody's parent until then.
    fn exclude(&mut self, peer: PeerKey, until: Instant, peers: &mut Peers, now: Instant) {
        if let Some(link) = self.links.get_mut(peer) {
            link.excluded_until = Some(until);
            self.update_costs(peers, now);
        }
    }

    pub fn on_update(&mut self, peer: PeerKey, routes: Vec<Route>, trusts: Option<bool>, now: Instant) {
        let Some(link) = self.links.get_mut(peer) else { return };
        link.distrusts = trusts.map_or(link.distrusts, |trusts| !trusts);
        for route in routes {
            match (link.routes.binary_search_by_key(&route.tree, |it| it.tree), route.distance == Route::UNREACHABLE) {
                (Ok(at), true) => _ = link.routes.remove(at),
                (Ok(at), false) => link.routes[at] = route,
                (Err(at), false) if link.routes.len() < MAX_ROUTES => link.routes.insert(at, route),
                (Err(_), _) => continue,
            }
            match self.table.get_mut(route.tree) {
                Some(tree) => {
                    link.is_urgent |= tree.version > link.told && link.is_affected_by(tree);
                    let offer = link.cost.map_or(Route::UNREACHABLE, |cost| route.distance.saturating_add(cost));
                    if tree.parent == Some(peer) || offer < tree.distance {
                        tree.is_stale = true;
                        self.reroute_at = Some(self.rerouted_at.map_or(now, |last| last + REROUTE_INTERVAL));
                    }
                }
                None => self.has_unjoined = true,
            }
        }
    }

    /// The tree for an object of our own.
    pub fn choose(&mut self, shared: &mut Shared, now: Instant) -> Option<TreeHint> {
        if !self.is_active || self.peers.is_empty() {
            return None;
        }
        let trees = &self.table.trees;
        let nearest = trees.iter().filter(|tree| tree.is_settled(now)).min_by_key(|tree| tree.distance);
        // Many nodes see the same lack at once, so while trees are appearing only a few of them act on it.
        let is_new = |tree: &Tree| now < tree.joined_at + NEW_TREE_GAP;
        let starts = self.may_start_at.is_some_and(|at| now >= at)
            && !trees.iter().any(|tree| tree.is_own)
            && self.table.count_diverse(self.peers.len()) < TREES
            && (!trees.iter().any(is_new) || shared.rng.random_ratio(1, NEW_TREE_ODDS));
        let nearest = nearest.map(|tree| TreeHint::Pushed(tree.id));
        if starts && let Some(tree) = self.table.join(TreeId(shared.rng.random()), true, now) {
            tree.is_own = true;
            return Some(TreeHint::New(tree.id));
        }
        nearest
    }

    /// A valid object has named a tree, which is what it costs to have others join one.
    pub fn on_use(&mut self, hint: TreeHint, peers: &mut Peers, now: Instant) {
        let (TreeHint::Pushed(id) | TreeHint::Pulled(id) | TreeHint::New(id)) = hint;
        if self.is_active && !self.peers.is_empty() {
            let is_known = self.table.count_use(id);
            if !is_known {
                self.table.join(id, hint == TreeHint::New(id), now);
            }
            if !is_known || hint == TreeHint::New(id) {
                self.reroute(peers, now);
            }
        }
    }

    pub fn relation(&self, peer: PeerKey, tree: TreeId) -> Relation {
        let Some((link, route)) = self.links.get(peer).and_then(|link| Some((link, link.route(tree)?))) else {
            return Relation::default();
        };
        let is_edge = route.is_via_receiver || self.table.get(tree).is_some_and(|tree| tree.parent == Some(peer));
        Relation { is_edge, waits: !link.distrusts }
    }

    /// Chooses parents if that is due, and otherwise has `peer`'s timer come back for it.
    pub fn poll(&mut self, peer: PeerKey, peers: &mut Peers, now: Instant) {
        match self.reroute_at {
            Some(at) if at <= now => self.reroute(peers, now),
            Some(at) => peers.wake(peer, at),
            None => {}
        }
    }

    /// Whether there is anything to [tell](Self::tell) a peer that is worth a frame, or at all if it `can_piggyback`.
    pub fn has_news(&self, peer: PeerKey, distrusts: bool, can_piggyback: bool) -> bool {
        let Some(link) = self.links.get(peer) else { return false };
        link.told < self.table.version && (link.is_urgent || can_piggyback) || link.knows_our_distrust != distrusts
    }

    pub fn tell(&mut self, peer: PeerKey, distrusts: bool, update: &mut Update) {
        let link = &mut self.links[peer];
        let told = std::mem::replace(&mut link.told, self.table.version);
        link.is_urgent = false;
        update.routes.extend(self.table.trees.iter().filter(|tree| tree.version > told).map(|tree| tree.route(peer)));
        update.trusts_trees =
            (std::mem::replace(&mut link.knows_our_distrust, distrusts) != distrusts).then_some(!distrusts);
    }

    fn wake_all(&self, peers: &mut Peers, now: Instant) {
        self.peers.iter().for_each(|&peer| peers.wake(peer, now));
    }

    /// Chooses a parent in each tree that may need another, and has the changes sent.
    fn reroute(&mut self, peers: &mut Peers, now: Instant) {
        (self.reroute_at, self.rerouted_at) = (None, Some(now));
        let changed = self.table.reroute(now, |tree| {
            let offers = self.peers.iter().filter_map(|&peer| {
                let link = &self.links[peer];
                let route = link.route(tree.id).filter(|it| !it.is_via_receiver && it.distance < tree.feasible)?;
                Some((peer, route.distance.saturating_add(link.cost?))).filter(|&(_, sum)| sum < Route::UNREACHABLE)
            });
            offers.min_by_key(|&(peer, distance)| (distance, Some(peer) != tree.parent))
        });
        for &peer in self.peers.iter().filter(|_| !changed.is_empty()) {
            let link = &mut self.links[peer];
            let is_moved = |tree: &Tree, former| (tree.parent == Some(peer)) != (former == Some(peer));
            if changed
                .iter()
                .any(|&(tree, former)| !tree.is_reachable() || is_moved(tree, former) || link.is_affected_by(tree))
            {
                link.is_urgent = true;
                peers.wake(peer, now);
            }
        }
    }

    fn update_costs(&mut self, peers: &mut Peers, now: Instant) {
        let mut has_changed = false;
        for &peer in &self.peers {
            let link = &mut self.links[peer];
            let cost = link.current_cost(&peers[peer], now);
            has_changed |= std::mem::replace(&mut link.cost, cost) != cost;
        }
        self.table.trees.iter_mut().for_each(|tree| tree.is_stale |= has_changed);
        self.reroute(peers, now);
    }

    pub fn heartbeat(&mut self, is_active: bool, peers: &mut Peers, now: Instant) {
        self.is_active = is_active;
        self.has_unjoined |= self.table.expire(!is_active || self.peers.is_empty(), now);
        if is_active && std::mem::take(&mut self.has_unjoined) {
            self.join_common(now);
        }
        self.update_costs(peers, now);
        self.span = 2 * Duration::from_millis(self.table.median_distance().into());
    }

    /// Joins the trees that most peers are in, so that a new node need not wait for an object of each.
    fn join_common(&mut self, now: Instant) {
        let routes = self.peers.iter().flat_map(|&peer| &self.links[peer].routes);
        let mut ids = Vec::from_iter(routes.map(|route| route.tree).filter(|&id| self.table.get(id).is_none()));
        ids.sort_unstable();
        for same in ids.chunk_by(|a, b| a == b).filter(|same| 2 * same.len() > self.peers.len()) {
            self.table.join(same[0], false, now);
        }
    }
}
