//! Broadcast trees: who is pushed to, who is told when, and what becomes of a parent that fails.

use std::collections::BTreeMap;
use std::time::Duration;

use animesh_gossip::limits::{MAX_HOLD, MAX_PARENT_FAULTS, MAX_TREES, PARENT_BACKOFF};
use animesh_gossip::tuning::{HEARTBEAT, TREE_SETTLING, TREES, TRUSTED_AFTER};
use animesh_gossip::{Pressure, Verdict};
use animesh_wire::mesh::{Mesh, Route, TreeId, Update};
use animesh_wire::{ConnectionId, Features, Message, Object, RelayHint, TreeHint};

use crate::rig::*;

const TREE: TreeId = TreeId(7);
/// What a link with the rig's round trip adds to a route.
const COST: u16 = 22;

fn on_tree(object: &Object, tree: TreeHint) -> Message {
    Message::Gossip { object: object.clone(), hint: RelayHint { tree: Some(tree), ..RelayHint::default() } }
}

fn route(tree: TreeId, distance: u16, is_via_receiver: bool) -> Message {
    let routes = vec![Route { tree, distance, is_via_receiver }];
    Message::Mesh(Mesh::Update(Box::new(Update { routes, ..Update::new(TXS) })))
}

impl Sent {
    fn updates(&self) -> impl Iterator<Item = &Update> {
        self.messages.iter().filter_map(|it| if let Message::Mesh(Mesh::Update(it)) = it { Some(&**it) } else { None })
    }

    /// The last distance in each tree, and whether it is through the receiver.
    fn routes(&self) -> BTreeMap<TreeId, (u16, bool)> {
        self.updates().flat_map(|it| &it.routes).map(|it| (it.tree, (it.distance, it.is_via_receiver))).collect()
    }

    fn trust(&self) -> Option<bool> {
        self.updates().filter_map(|update| update.trusts_trees).last()
    }

    fn hints(&self) -> Vec<Option<TreeHint>> {
        self.messages
            .iter()
            .filter_map(|it| if let Message::Gossip { hint, .. } = it { Some(hint.tree) } else { None })
            .collect()
    }
}

impl Rig {
    fn tree_peer(&mut self) -> ConnectionId {
        self.subscriber(Features::MESH | Features::TREES, true)
    }

    fn accept(&mut self, from: ConnectionId, object: &Object, tree: TreeHint) {
        self.receive(from, on_tree(object, tree));
        self.validate(Verdict::Accept);
    }

    fn pull(&mut self, from: ConnectionId, object: &Object) {
        self.receive(from, have(object));
        assert_eq!(self.sent_to(from).asked, [object.id().into()]);
        self.accept(from, object, TreeHint::Pulled(TREE));
    }
}

/// A node in one tree, with its parent, a child, and a peer that is neither.
fn in_tree() -> (Rig, [ConnectionId; 3]) {
    let mut rig = Rig::new();
    let peers @ [parent, child, other] = [(); 3].map(|()| rig.tree_peer());
    for (peer, distance) in [(parent, 50), (child, 50 + 2 * COST), (other, 60)] {
        rig.receive(peer, route(TREE, distance, peer == child));
    }
    rig.wait(HEARTBEAT + TREE_SETTLING + HEARTBEAT);
    assert_eq!(peers.map(|peer| rig.sent_to(peer).routes()[&TREE]), [true, false, false].map(|via| (50 + COST, via)));
    (rig, peers)
}

#[test]
fn an_object_is_pushed_up_and_down_its_tree_and_announced_elsewhere_only_when_overdue() {
    let (mut rig, [parent, child, other]) = in_tree();
    for (nonce, from, to) in [(0, parent, child), (1, child, parent)] {
        rig.accept(from, &tx(nonce), TreeHint::Pushed(TREE));
        assert_eq!(rig.sent_to(to).hints(), [Some(TreeHint::Pushed(TREE))]);
        rig.wait(ms(2 * u64::from(50 + COST)));
        assert!(rig.sent_to(other).messages.is_empty());
        rig.wait(ms(500));
        assert_eq!([from, to, other].map(|peer| rig.sent_to(peer).announced.len()), [0, 0, 1]);
    }
    rig.receive(other, update(|update| &mut update.want, [tx(0).id()]));
    assert_eq!(rig.sent_to(other).hints(), [Some(TreeHint::Pulled(TREE))]);
}

#[test]
fn peers_that_lack_the_feature_or_the_tree_or_distrust_it_are_told_at_once() {
    let (mut rig, [parent, _, distrusting]) = in_tree();
    let (released, outside) = (rig.subscriber(Features::MESH, true), rig.tree_peer());
    rig.receive(
        distrusting,
        Message::Mesh(Mesh::Update(Update { trusts_trees: Some(false), ..Update::new(TXS) }.into())),
    );
    rig.accept(parent, &tx(0), TreeHint::Pushed(TREE));
    assert_eq!([released, outside, distrusting].map(|peer| rig.sent_to(peer).announced.len()), [1; 3]);
    rig.wait(ms(3_000));
    assert!(rig.sent_to(released).messages.is_empty());
}

#[test]
fn a_publisher_starts_a_tree_and_uses_it_once_it_has_settled_and_never_for_a_large_object() {
    let mut rig = Rig::new();
    let peer = rig.tree_peer();
    rig.wait(TREE_SETTLING);
    rig.publish(&tx(0));
    rig.wait(ms(1));
    let sent = rig.sent_to(peer);
    let [Some(TreeHint::New(tree))] = sent.hints()[..] else { panic!("{sent:?}") };
    assert_eq!(sent.routes()[&tree], (0, false));
    rig.receive(peer, route(tree, COST, true));
    rig.publish(&tx(1));
    rig.wait(TREE_SETTLING);
    rig.publish(&tx(2));
    rig.publish(&tx_of(3, 64 << 10));
    assert_eq!(rig.sent_to(peer).hints(), [None, Some(TreeHint::Pushed(tree)), None]);
}

#[test]
fn a_peer_that_offers_itself_as_every_parent_and_withholds_is_replaced_after_one_object() {
    let (mut rig, [parent, _, other]) = in_tree();
    let liar = rig.tree_peer();
    rig.receive(liar, route(TREE, 0, false));
    rig.wait(ms(2_000));
    assert_eq!(rig.sent_to(liar).routes()[&TREE], (COST, true));

    rig.pull(other, &tx(0));
    rig.wait(ms(1));
    assert_eq!(rig.sent_to(other).trust(), Some(false));
    assert!(rig.sent_to(liar).announced.is_empty(), "an honest parent would not push what it knows that we have");
    rig.wait(ms(1_000));
    assert!(!rig.sent_to(liar).routes()[&TREE].1);
    rig.wait(PARENT_BACKOFF - ms(2_000));
    assert_eq!(rig.sent_to(parent).routes()[&TREE], (50 + COST, true));

    (1..=TRUSTED_AFTER).for_each(|nonce| rig.accept(parent, &tx(nonce.into()), TreeHint::Pushed(TREE)));
    rig.wait(2 * HEARTBEAT);
    assert_eq!(rig.sent_to(other).trust(), Some(true));
}

#[test]
fn a_parent_that_missed_the_object_too_keeps_its_place_and_one_that_drops_every_other_does_not() {
    let (mut rig, [parent, _, other]) = in_tree();
    for nonce in 0..10 {
        rig.pull(other, &tx(nonce));
        rig.wait(ms(200));
        rig.accept(parent, &tx(nonce), TreeHint::Pushed(TREE));
        rig.wait(ms(2_000));
    }
    assert!(rig.sent_to(parent).routes().is_empty());
    for fault in 0..=u64::from(MAX_PARENT_FAULTS) {
        rig.pull(other, &tx(100 + fault));
        rig.accept(parent, &tx(200 + fault), TreeHint::Pushed(TREE));
        rig.wait(ms(2_000));
        assert!(fault > 0 || rig.sent_to(parent).routes().is_empty());
    }
    assert_eq!(rig.sent_to(parent).routes()[&TREE], (60 + COST, false));
}

#[test]
fn an_answer_that_was_sent_before_its_request_makes_no_peer_near() {
    let (mut rig, _) = in_tree();
    rig.rtt = ms(300);
    let far = rig.tree_peer();
    rig.receive(far, route(TREE, 40, false));
    rig.receive(far, have(&tx(0)));
    rig.receive(far, gossip(&tx(0)));
    rig.wait(ms(5_000));
    assert_eq!(rig.sent_to(far).routes()[&TREE], (50 + COST, false));
}

#[test]
fn a_lost_parent_is_replaced_at_once_but_never_by_what_may_be_a_descendant() {
    let (mut rig, [parent, child, other]) = in_tree();
    rig.receive(child, route(TREE, 50 + 3 * COST, false));
    rig.disconnect(parent);
    rig.wait(ms(1));
    assert_eq!(rig.sent_to(other).routes()[&TREE], (60 + COST, true));
    rig.disconnect(other);
    rig.wait(ms(1));
    assert_eq!(rig.sent_to(child).routes()[&TREE], (Route::UNREACHABLE, false));
    rig.receive(child, route(TREE, Route::UNREACHABLE, false));
    rig.wait(ms(7_000));
    assert_eq!(rig.gossip.usage().trees, 0);
}

#[test]
fn a_node_under_pressure_leaves_the_trees_and_comes_back() {
    let (mut rig, [parent, ..]) = in_tree();
    for (pressure, route) in [(Pressure::High, (Route::UNREACHABLE, false)), (Pressure::None, (50 + COST, true))] {
        rig.set_pressure(pressure);
        rig.wait(ms(8_000));
        assert_eq!(rig.sent_to(parent).routes()[&TREE], route);
    }
}

#[test]
fn one_peers_trees_cost_it_a_valid_object_each_and_neither_evict_nor_forestall_others() {
    let (mut rig, [parent, _, other]) = in_tree();
    let [hostile, ..] = [(); 5].map(|()| rig.tree_peer());
    let junk = (100..100 + 2 * MAX_TREES as u32).map(TreeId);
    junk.clone().for_each(|tree| rig.receive(hostile, route(tree, 0, false)));
    rig.receive(hostile, on_tree(&tx(0), TreeHint::New(TreeId(100))));
    rig.validate(Verdict::Ignore);
    rig.wait(ms(3_000));
    assert_eq!(rig.gossip.usage().trees, 1);

    for tree in junk {
        rig.accept(hostile, &tx(tree.0.into()), TreeHint::New(tree));
        rig.wait(ms(100));
    }
    rig.wait(ms(7_000));
    assert!(TREES < MAX_TREES && rig.gossip.usage().trees == MAX_TREES);
    assert!(!rig.sent_to(parent).routes().contains_key(&TREE));
    rig.receive(other, Message::Credits { topic: TXS, credits: 64 });
    rig.sent_to(other);
    rig.publish(&tx(1));
    assert!(matches!(rig.sent_to(other).hints()[..], [Some(TreeHint::New(_))]));
}

#[test]
fn no_claimed_distance_holds_an_announcement_back_for_long() {
    let mut rig = Rig::new();
    let [parent, other] = [(); 2].map(|()| rig.tree_peer());
    [parent, other].into_iter().for_each(|peer| rig.receive(peer, route(TREE, 60_000, false)));
    rig.wait(Duration::from_secs(4));
    rig.accept(parent, &tx(0), TreeHint::Pushed(TREE));
    rig.wait(MAX_HOLD + ms(300));
    assert_eq!(rig.sent_to(other).announced.len(), 1);
}

#[test]
fn a_withholding_parent_escapes_neither_by_flapping_its_route_nor_by_subscribing_anew() {
    let (mut rig, [_, _, other]) = in_tree();
    let liar = rig.tree_peer();
    for nonce in 0..=u64::from(MAX_PARENT_FAULTS) {
        for distance in [Route::UNREACHABLE, 0] {
            rig.receive(liar, route(TREE, distance, false));
            rig.wait(ms(60));
        }
        rig.pull(other, &tx(nonce));
        rig.wait(ms(1_000));
    }
    rig.receive(liar, Message::Unsubscribe(vec![TXS]));
    rig.receive(liar, Message::Subscribe(vec![TXS]));
    rig.receive(liar, route(TREE, 0, false));
    rig.wait(ms(5_000));
    assert_eq!(rig.sent_to(liar).routes()[&TREE], (50 + COST, false));
}

#[test]
fn a_parent_that_is_always_late_is_replaced() {
    let (mut rig, [parent, _, other]) = in_tree();
    for nonce in 0..u64::from(MAX_PARENT_FAULTS) * (u64::from(TRUSTED_AFTER) + 8) {
        rig.pull(other, &tx(nonce));
        rig.wait(ms(300));
        rig.accept(parent, &tx(nonce), TreeHint::Pushed(TREE));
        if rig.sent_to(parent).routes().get(&TREE) == Some(&(60 + COST, false)) {
            return;
        }
    }
    panic!("it is still the parent");
}
