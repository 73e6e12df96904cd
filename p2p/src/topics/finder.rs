//! Which other subscribers to open links to, so that a topic's subscribers form one connected graph.
//!
//! Subscribers that are peers gossip anyway. One that has a peer outside the topic lists the topic in the directory:
//! every group of directly connected subscribers has such a member, unless it is the whole network. Listed subscribers
//! link to their two successors by node id, which makes a ring, and to two more at random, which makes it short.
//!
//! A directory that has overflowed may lack them all. Then one subscriber asks the network with a FIND and links to
//! those that answer, which spares them FINDs of their own.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use animesh_gossip::Gossip;
use animesh_guard::Now;
use animesh_overlay::Router;
use animesh_wire::NodeId;
use animesh_wire::mesh::ShortId;
use animesh_wire::pubsub::TopicRole;
use foldhash::fast::FixedState;

use crate::limits::{LINK_IDLE, MAX_LINKS, MAX_UNREACHABLE};

/// How long peers have to say that they subscribe too, before a topic is listed.
const LIST_DELAY: Duration = Duration::from_millis(200);
const SUCCESSORS: usize = 2;
/// The listed subscribers that a subscriber links to, without and after a FIND of its own.
const TARGETS: usize = 4;
const TARGETS_AFTER_FIND: usize = 16;
/// The subscribers that a node that only publishes hands its messages to.
const PUBLISHER_TARGETS: usize = 3;
/// A subscriber's first FIND comes at a random time within this, so that one of those that start together is first.
const FIND_JITTER: Duration = Duration::from_secs(4);
/// How long a subscriber that has answered a FIND waits for the link, and the first pause after a FIND that found nobody.
const FIND_PAUSE: Duration = Duration::from_secs(10);
/// How often some subscriber asks again, which joins groups that have formed apart.
const FIND_INTERVAL: Duration = Duration::from_secs(10 * 60);
/// The first and the longest pause before an unreachable subscriber is tried again.
const RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(300)];

#[derive(Default)]
struct TopicView {
    subscribes: bool,
    /// The subscribers that we gossip with.
    members: Vec<NodeId>,
    /// Those in the directory, with the dates of their records.
    listed: Vec<(NodeId, u64)>,
    is_sought: bool,
}

/// What the finder decides from.
#[derive(Default)]
pub struct View {
    topics: BTreeMap<ShortId, TopicView>,
    /// The nodes that share any topic with us.
    sharing: BTreeSet<NodeId>,
    is_partial: bool,
    /// The nodes that we are directly connected to.
    pub peers: BTreeSet<NodeId>,
    /// The links that are open or being opened, each with whether we opened it.
    pub links: BTreeSet<(NodeId, bool)>,
}

impl View {
    /// Starts with gossip's part.
    pub fn new(gossip: &Gossip) -> Self {
        let topic = |role| TopicView { subscribes: role == TopicRole::Subscriber, ..TopicView::default() };
        let mut this = Self::default();
        this.topics.extend(gossip.joined().map(|(id, role)| (id.short(), topic(role))));
        for (id, node, role) in gossip.members() {
            this.sharing.insert(node);
            if let Some(topic) = this.topics.get_mut(&id.short()).filter(|_| role == TopicRole::Subscriber) {
                topic.members.push(node);
            }
        }
        this
    }

    /// Adds the directory's part.
    pub fn read_directory(&mut self, router: &mut Router, own: NodeId, now: Now) {
        let sought = router.take_sought();
        if self.topics.is_empty() {
            return;
        }
        self.is_partial = router.directory().is_partial(now.unix_ms);
        for (short, node, issued) in router.directory().subscriptions().filter(|&(_, node, _)| node != own) {
            // A record may list a topic twice.
            if let Some(topic) = self.topics.get_mut(&short).filter(|it| it.listed.last() != Some(&(node, issued))) {
                topic.listed.push((node, issued));
            }
        }
        for short in sought {
            self.topics.entry(short).and_modify(|topic| topic.is_sought = true);
        }
    }
}

/// What the finder wants done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// List these topics in the directory, in place of the last list.
    List(Vec<ShortId>),
    /// Ask the network who lists this topic.
    Find(ShortId),
    /// Open a link.
    Link(NodeId),
    /// Close the link that we opened, or the one that the node did.
    Unlink(NodeId, bool),
}

/// The search for one topic's subscribers, while the directory is partial.
struct Search {
    due: Instant,
    /// Our FINDs since we last had a member.
    failures: u8,
    has_asked: bool,
    /// Whether we have met subscribers by a FIND, ours or theirs.
    has_met: bool,
    /// The number of members when we last heard or sent a FIND.
    members_then: Option<usize>,
}

#[derive(Default)]
struct Progress {
    /// From when it is listed, once we have a peer outside it.
    listed_from: Option<Instant>,
    search: Option<Box<Search>>,
}

struct Unreachable {
    /// The date of its record. A later record means that it is back.
    issued: u64,
    pause: Duration,
    until: Instant,
}

/// Call [`Finder::plan`] soon after anything in its [`View`] has changed, and at the time that it returns.
pub struct Finder {
    own: NodeId,
    hasher: FixedState,
    topics: BTreeMap<ShortId, Progress>,
    listed: Vec<ShortId>,
    /// The nodes that we have opened links to and that have not stayed members since.
    tried: BTreeMap<NodeId, Unreachable>,
    /// Since when each link has had no topic.
    idle: BTreeMap<(NodeId, bool), Instant>,
    due: Option<Instant>,
}

impl Finder {
    /// Other nodes must not know the `seed`: it picks links.
    pub fn new(own: NodeId, seed: u64) -> Self {
        let (topics, listed, tried, idle) = Default::default();
        Self { own, hasher: FixedState::with_seed(seed), topics, listed, tried, idle, due: None }
    }

    /// What to do now, and when to plan again if nothing changes.
    pub fn plan(&mut self, view: &View, now: Instant) -> (Vec<Step>, Option<Instant>) {
        let (mut steps, mut listed, mut targets) = (Vec::new(), Vec::new(), Vec::new());
        let mut known = std::mem::take(&mut self.topics);
        self.due = None;
        for (&short, topic) in &view.topics {
            let mut progress = known.remove(&short).unwrap_or_default();
            let is_listed = self.is_listed(&mut progress, topic, view, now);
            listed.extend(is_listed.then_some(short));
            if is_listed || !topic.subscribes {
                if view.is_partial && self.should_find(&mut progress, short, topic, now) {
                    steps.push(Step::Find(short));
                }
                let has_asked = progress.search.as_ref().is_some_and(|search| search.has_asked);
                targets.extend(self.targets(topic, has_asked, view, now).into_iter().enumerate());
            }
            self.topics.insert(short, progress);
        }
        if listed != self.listed {
            self.listed.clone_from(&listed);
            steps.push(Step::List(listed));
        }
        // If links run short, every topic gets its first before any gets its second.
        targets.sort_unstable();
        self.link(targets.into_iter().map(|(_, target)| target), view, now, &mut steps);
        self.unlink(view, now, &mut steps);
        (steps, self.due)
    }

    /// How many other subscribers of a topic we gossip with, and how many are known. A record outlasts its node, so one
    /// that a link has failed to reach does not count.
    pub(super) fn listeners(&self, view: &View, topic: ShortId) -> (usize, usize) {
        let Some(TopicView { members, listed, .. }) = view.topics.get(&topic) else { return (0, 0) };
        let mut nodes = BTreeSet::from_iter(members);
        let connected = nodes.len();
        let has_failed = |node, issued| {
            self.tried
                .get(node)
                .is_some_and(|it| it.issued >= issued && (it.pause > RETRY[0] || !is_connected(view, *node)))
        };
        nodes.extend(listed.iter().filter(|(node, issued)| !has_failed(node, *issued)).map(|(node, _)| node));
        (connected, nodes.len())
    }

    /// Whether `time` has come. If not, we plan again then.
    fn has_come(&mut self, time: Instant, now: Instant) -> bool {
        if now < time {
            self.due = Some(self.due.map_or(time, |due| due.min(time)));
        }
        now >= time
    }

    /// A topic stays listed once it is, so that peers that come and go do not make us sign records.
    fn is_listed(&mut self, progress: &mut Progress, topic: &TopicView, view: &View, now: Instant) -> bool {
        let has_outsider = || view.peers.iter().any(|peer| !topic.members.contains(peer));
        let was_listed = |from: Instant| now >= from + LIST_DELAY;
        if !topic.subscribes || !progress.listed_from.is_some_and(was_listed) && !has_outsider() {
            progress.listed_from = None;
            return false;
        }
        let from = *progress.listed_from.get_or_insert(now + LIST_DELAY);
        self.has_come(from, now)
    }

    fn jitter(&self, short: ShortId, most: Duration) -> Duration {
        most.mul_f64(f64::from(self.hasher.hash_one(short) as u32) / f64::from(u32::MAX))
    }

    fn should_find(&mut self, progress: &mut Progress, short: ShortId, topic: &TopicView, now: Instant) -> bool {
        let (members, jitter) = (topic.members.len(), self.jitter(short, FIND_JITTER));
        if !topic.subscribes && members > 0 {
            progress.search = None;
            return false;
        }
        let (due, interval) = (if topic.subscribes { now + jitter } else { now }, FIND_INTERVAL + 16 * jitter);
        let first = || Box::new(Search { due, failures: 0, has_asked: false, has_met: false, members_then: None });
        let search = progress.search.get_or_insert_with(first);
        if search.has_met && members == 0 {
            (search.due, search.has_met, search.members_then) = (now + jitter, false, None);
        } else if !search.has_met && search.members_then.is_some_and(|then| members > then) {
            (search.due, search.has_met, search.failures) = (now + interval, true, 0);
        }
        if topic.is_sought {
            search.members_then.get_or_insert(members);
            search.due = search.due.max(now + if search.has_met { interval } else { FIND_PAUSE + jitter });
        }
        let is_due = now >= search.due;
        if is_due {
            let pause = FIND_INTERVAL.min(FIND_PAUSE * 4u32.pow(search.failures.min(3).into())) + jitter;
            search.due = now + if search.has_met { interval } else { pause };
            search.failures = search.failures.saturating_add(u8::from(!search.has_met));
            (search.has_asked, search.members_then) = (true, Some(members));
        }
        self.has_come(search.due, now);
        is_due
    }

    /// The listed subscribers to be connected with, the most needed first.
    fn targets(&mut self, topic: &TopicView, has_asked: bool, view: &View, now: Instant) -> Vec<(NodeId, u64)> {
        if !topic.subscribes && topic.members.len() >= PUBLISHER_TARGETS {
            return Vec::new();
        }
        let mut nodes = topic.listed.clone();
        nodes.retain(|&(node, issued)| {
            let pause = self.tried.get(&node).filter(|tried| tried.issued >= issued).map(|tried| tried.until);
            is_connected(view, node) || pause.is_none_or(|until| self.has_come(until, now))
        });
        // Records outlast their nodes, and the latest is the least likely to have.
        let latest = nodes.iter().copied().max_by_key(|&(_, issued)| issued).filter(|_| topic.members.is_empty());
        nodes.sort_unstable_by_key(|&(node, _)| (node < self.own, node));
        let (successors, count) = match (topic.subscribes, has_asked) {
            (false, _) => (0, PUBLISHER_TARGETS),
            (true, false) => (SUCCESSORS, TARGETS),
            (true, true) => (SUCCESSORS, TARGETS_AFTER_FIND),
        };
        if let Some(others) = nodes.get_mut(successors..) {
            others.sort_by_cached_key(|&(node, _)| self.hasher.hash_one(node));
        }
        nodes.truncate(count);
        nodes.extend(latest);
        nodes
    }

    fn link(&mut self, targets: impl Iterator<Item = (NodeId, u64)>, view: &View, now: Instant, steps: &mut Vec<Step>) {
        // A node that was still a member after its pause was reachable. Other pauses end with their records.
        self.tried.retain(|node, tried| {
            now < tried.until + if view.sharing.contains(node) { RETRY[0] } else { 6 * RETRY[1] }
        });
        let (mut ours, mut wanted) = (view.links.iter().filter(|(_, is_ours)| *is_ours).count(), BTreeSet::new());
        let mut lacking = 0;
        for (node, issued) in targets {
            if wanted.len() == MAX_LINKS
                || view.peers.contains(&node)
                || !wanted.insert(node)
                || is_connected(view, node)
            {
                continue;
            }
            if ours >= MAX_LINKS {
                lacking += 1;
                continue;
            }
            let last = self.tried.remove(&node).filter(|tried| tried.issued >= issued);
            let pause = last.map_or(RETRY[0], |tried| RETRY[1].min(4 * tried.pause));
            if self.tried.len() < MAX_UNREACHABLE {
                self.tried.insert(node, Unreachable { issued, pause, until: now + pause });
            }
            ours += 1;
            steps.push(Step::Link(node));
        }
        let spare = view.links.iter().filter(|(node, is_ours)| *is_ours && !wanted.contains(node));
        steps.extend(spare.take(lacking).map(|&(node, _)| Step::Unlink(node, true)));
    }

    fn unlink(&mut self, view: &View, now: Instant, steps: &mut Vec<Step>) {
        self.idle.retain(|link, _| view.links.contains(link) && !view.sharing.contains(&link.0));
        for &(node, is_ours) in &view.links {
            let is_second = view.peers.contains(&node) || view.links.contains(&(node, false)) && self.own > node;
            let is_idle = !view.sharing.contains(&node) && {
                let since = *self.idle.entry((node, is_ours)).or_insert(now);
                self.has_come(since + LINK_IDLE, now)
            };
            if is_ours && is_second || is_idle {
                steps.push(Step::Unlink(node, is_ours));
            }
        }
    }
}

fn is_connected(view: &View, node: NodeId) -> bool {
    view.peers.contains(&node) || view.links.contains(&(node, true)) || view.links.contains(&(node, false))
}

#[test]
fn a_listed_subscriber_is_a_listener_until_a_link_to_it_fails_and_again_with_a_later_record() {
    let (short, node, mut finder) = (ShortId(1), NodeId([2; 32]), Finder::new(NodeId([1; 32]), 0));
    let listed = |issued| {
        let topics = [(short, TopicView { listed: vec![(node, issued)], ..TopicView::default() })].into();
        View { topics, ..View::default() }
    };
    assert_eq!(finder.listeners(&listed(1), short), (0, 1));
    assert_eq!(finder.plan(&listed(1), Instant::now()).0, [Step::Link(node)]);
    let opening = View { links: [(node, true)].into(), ..listed(1) };
    assert_eq!([opening, listed(1), listed(2)].map(|view| finder.listeners(&view, short).1), [1, 0, 1]);
}
