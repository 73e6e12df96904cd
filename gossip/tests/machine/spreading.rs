//! Who hears of an object, and how.

use animesh_gossip::Verdict;
use animesh_gossip::limits::{LOG_ENTRIES, QUEUE_FULL};
use animesh_gossip::tuning::FOLLOWED;
use animesh_wire::mesh::Mesh;
use animesh_wire::{BlobAnnouncement, BlobInfo, Features, Hash, Message, Object, RelayHint, Topic};

use crate::rig::*;

#[test]
fn an_object_is_checked_once_and_relayed_only_then_and_only_to_those_who_lack_it() {
    let mut rig = Rig::new();
    let [first, second, plain, meshed] = [rig.plain(), rig.meshed(), rig.plain(), rig.meshed()];
    let unsubscribed = rig.connect(0, Features::NONE, false);
    rig.receive(first, gossip(&tx(0)));
    rig.receive(second, gossip(&tx(0)));
    rig.wait(ms(2_000));
    assert!(rig.sent_to(plain).objects.is_empty() && rig.sent_to(meshed).announced.is_empty());

    assert_eq!(rig.validate(Verdict::Accept), 1);
    assert_eq!(rig.sent_to(plain).objects, [tx(0).id()]);
    assert_eq!(rig.sent_to(meshed).announced, [tx(0).id().into()]);
    rig.wait(ms(2_000));
    for peer in [first, second, plain, meshed, unsubscribed] {
        let sent = rig.sent_to(peer);
        assert!(sent.objects.is_empty() && sent.announced.is_empty(), "{sent:?}");
    }
    rig.receive(meshed, update(|update| &mut update.want, [tx(0).id()]));
    assert_eq!(rig.sent_to(meshed).objects, [tx(0).id()]);
}

#[test]
fn what_is_refused_is_not_relayed_and_only_what_is_invalid_costs_score() {
    for (verdict, score) in [(Verdict::Ignore, 0.0), (Verdict::Retry, 0.0), (Verdict::Invalid, -20.0)] {
        let mut rig = Rig::new();
        let [sender, other] = [rig.plain(), rig.plain()];
        rig.receive(sender, gossip(&tx(0)));
        rig.validate(verdict);
        assert_eq!(rig.report(sender).score, score);
        rig.wait(ms(2_000));
        let sent = rig.sent_to(other);
        assert!(sent.objects.is_empty() && sent.announced.is_empty());
    }
}

#[test]
fn an_object_that_outran_its_block_is_checked_again_when_the_block_comes() {
    let mut rig = Rig::new();
    let [sender, other] = [rig.plain(), rig.plain()];
    rig.receive(sender, gossip(&share(0)));
    rig.validate(Verdict::Retry);
    rig.publish(&Object::Block(block(1, Vec::new())));
    assert_eq!(rig.validate(Verdict::Accept), 1);
    assert_eq!(rig.sent_to(other).objects, [share(0).id()]);
}

#[test]
fn a_small_share_is_pushed_along_the_mesh_at_once() {
    let mut rig = Rig::new();
    let [sender, other] = [rig.meshed(), rig.meshed()];
    rig.receive(sender, gossip(&share(0)));
    rig.validate(Verdict::Accept);
    assert_eq!(rig.sent_to(other).objects, [share(0).id()]);
}

#[test]
fn an_origin_pushes_a_transfer_to_all_and_a_large_transaction_to_two() {
    for (object, copies) in [(tx(0), 12), (tx_of(0, 128 * 1024), 2)] {
        let mut rig = Rig::new();
        let peers: Vec<_> = (0..12).map(|_| rig.subscriber(Features::MESH, true)).collect();
        rig.publish(&object);
        let sent: Vec<_> = peers.iter().map(|&peer| rig.sent_to(peer)).collect();
        assert_eq!(sent.iter().filter(|sent| !sent.objects.is_empty()).count(), copies);
        assert!(sent.iter().all(|sent| sent.objects.len() + sent.announced.len() == 1));
    }
}

#[test]
fn a_hint_cannot_make_us_push_what_we_would_not() {
    let mut rig = Rig::new();
    let [sender, other] = [rig.meshed(), rig.meshed()];
    rig.receive(sender, Message::Gossip { object: tx(0), hint: RelayHint { hops: 1, pushes: 15, tree: None } });
    rig.validate(Verdict::Accept);
    assert!(rig.sent_to(other).objects.is_empty());
}

#[test]
fn announcements_under_load_go_in_batches() {
    let mut rig = Rig::new();
    let [sender, other] = [rig.plain(), rig.meshed()];
    rig.sent_to(other);
    for nonce in 0..200 {
        rig.receive(sender, gossip(&tx(nonce)));
        rig.validate(Verdict::Accept);
        rig.wait(ms(1));
    }
    rig.wait(ms(100));
    let sent = rig.sent_to(other);
    assert_eq!(sent.announced.len(), 200);
    assert!(sent.messages.len() <= 25, "{} frames", sent.messages.len());
}

#[test]
fn among_near_peers_only_those_who_rely_on_us_or_were_stranded_are_told_at_once() {
    let mut rig = Rig::new();
    rig.rtt = ms(1);
    let [sender, relying, meshed] = [rig.plain(), rig.meshed(), rig.meshed()];
    rig.receive(relying, Message::Mesh(Mesh::Rely(TXS)));
    let relay = |rig: &mut Rig, nonce| {
        rig.receive(sender, gossip(&tx(nonce)));
        rig.validate(Verdict::Accept);
        [relying, meshed].map(|peer| rig.sent_to(peer).announced.len())
    };
    assert_eq!(relay(&mut rig, 0), [1, 0]);
    rig.wait(ms(252));
    assert_eq!(rig.sent_to(meshed).announced.len(), 1);
    rig.wait(ms(500));
    rig.receive(meshed, update(|update| &mut update.want, [tx(0).id()]));
    assert_eq!(relay(&mut rig, 1), [1, 1]);
}

#[test]
fn a_thousand_peers_are_told_no_more_than_fifty_unless_they_ask() {
    let mut rig = Rig::new();
    let peers: Vec<_> = (0..1000).map(|_| rig.meshed()).collect();
    rig.receive(peers[999], Message::Mesh(Mesh::Follow(TXS)));
    rig.receive(peers[0], gossip(&tx(0)));
    rig.validate(Verdict::Accept);
    rig.wait(ms(2_000));
    let recipients: Vec<_> = peers.into_iter().filter(|&peer| !rig.sent_to(peer).announced.is_empty()).collect();
    assert!(recipients.len() <= FOLLOWED + 1 && recipients.last().unwrap().0 == 1000, "{recipients:?}");
}

#[test]
fn a_peer_that_connects_learns_of_what_is_pending() {
    let mut rig = Rig::new();
    (0..3000).for_each(|number| rig.publish(&share(number)));
    for peer in [rig.plain(), rig.meshed()] {
        rig.wait(ms(500));
        assert_eq!(rig.sent_to(peer).announced.len(), 3000);
    }
}

#[test]
fn a_pause_holds_a_topic_back_and_loses_nothing() {
    let mut rig = Rig::new();
    for (nonce, peer) in [(0, rig.plain()), (1, rig.meshed())] {
        rig.receive(peer, Message::Pause { topics: vec![TXS], reason: 0 });
        rig.sent_to(peer);
        rig.publish(&tx(nonce));
        rig.wait(ms(5_000));
        assert!(rig.sent_to(peer).messages.is_empty());
        rig.receive(peer, Message::Resume(vec![TXS]));
        assert_eq!(rig.sent_to(peer).announced, [tx(nonce).id().into()]);
    }
}

#[test]
fn a_pause_that_outlasts_the_log_ends_with_the_mempool() {
    let mut rig = Rig::new();
    let peer = rig.plain();
    rig.receive(peer, Message::Pause { topics: vec![TXS], reason: 0 });
    rig.publish(&tx(0));
    rig.step(|gossip, cx| gossip.announce(TXS, &unknown_ids(0..LOG_ENTRIES as u64), cx));
    assert_eq!(rig.gossip.usage().seen, LOG_ENTRIES);
    rig.receive(peer, Message::Resume(vec![TXS]));
    assert_eq!(rig.sent_to(peer).announced, [tx(0).id().into()]);
}

#[test]
fn nothing_is_added_to_the_queue_of_a_peer_that_does_not_read() {
    let mut rig = Rig::new();
    let peer = rig.meshed();
    rig.wait(ms(1_000));
    rig.sent_to(peer);
    rig.node.queued.insert(peer, QUEUE_FULL);
    (0..100).for_each(|nonce| rig.publish(&tx(nonce)));
    rig.receive(peer, update(|update| &mut update.want, [tx(0).id()]));
    rig.wait(ms(10_000));
    assert!(rig.wait(ms(10_000)) <= 20, "a stalled peer is looked at about once a second");
    assert!(rig.sent_to(peer).messages.is_empty());

    rig.node.queued.clear();
    rig.wait(ms(1_000));
    let sent = rig.sent_to(peer);
    assert_eq!((sent.objects, sent.announced.len()), (vec![tx(0).id()], 100));
}

#[test]
fn after_an_unsubscribe_nothing_comes() {
    let mut rig = Rig::new();
    for peer in [rig.plain(), rig.meshed()] {
        rig.receive(peer, Message::Unsubscribe(Topic::ALL.to_vec()));
        rig.sent_to(peer);
        rig.publish(&tx(peer.0));
        rig.publish(&Object::Block(block(peer.0, Vec::new())));
        rig.wait(ms(2_000));
        assert!(rig.sent_to(peer).messages.is_empty());
    }
}

#[test]
fn blob_announcements_wait_for_credit_and_need_their_feature() {
    let mut rig = Rig::new();
    let [peer, without] = [rig.subscriber(Features::BLOBS, false), rig.plain()];
    for commitment in unknown_ids(0..20) {
        let info = BlobInfo { commitment, ns: 0, size: 1 };
        rig.publish(&Object::Blob(Box::new(BlobAnnouncement { info, tx: Hash::default() })));
    }
    rig.wait(ms(2_000));
    assert_eq!((rig.sent_to(peer).objects, rig.sent_to(without).objects), (unknown_ids(0..16), Vec::new()));
    rig.receive(peer, Message::Credits { topic: Topic::BLOBS, credits: 16 });
    rig.wait(ms(100));
    assert_eq!(rig.sent_to(peer).objects, unknown_ids(16..20));
}

#[test]
fn an_idle_node_wakes_once_a_second_and_a_lone_one_never() {
    let mut rig = Rig::new();
    assert_eq!(rig.gossip.poll_timeout(), None);
    for _ in 0..20 {
        rig.meshed();
    }
    rig.publish(&tx(0));
    rig.wait(ms(2_000));
    assert_eq!(rig.wait(ms(60_000)), 60);
}
