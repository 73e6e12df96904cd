//! Leaving out the public keys that a peer has, and what follows a wrong guess.

use animesh_gossip::Verdict;
use animesh_gossip::tuning::KEY_SETTLING;
use animesh_wire::{Address, ConnectionId, Features, KeylessTx, Kind, Message, Object, RelayHint, Want};

use crate::rig::*;

fn keyless(object: &Object) -> Message {
    let Object::Tx(tx) = object else { panic!("{object:?} has no key") };
    Message::Keyless { tx: Box::new(KeylessTx::of(tx)), hint: RelayHint::default() }
}

impl Rig {
    fn keyless_peer(&mut self) -> ConnectionId {
        self.subscriber(Features::MESH | Features::KEYLESS_TXS, true)
    }

    /// Publishes a transaction, and says which of `peers` are pushed it without its key.
    fn omits_key<const N: usize>(&mut self, nonce: u64, peers: [ConnectionId; N]) -> [bool; N] {
        self.publish(&tx(nonce));
        peers.map(|peer| self.sent_to(peer).messages.iter().any(|it| matches!(it, Message::Keyless { .. })))
    }
}

#[test]
fn a_key_is_left_out_for_those_who_were_there_when_an_earlier_transaction_spread() {
    let mut rig = Rig::new();
    let [early, released] = [rig.keyless_peer(), rig.meshed()];
    assert_eq!([0, 1].map(|nonce| rig.omits_key(nonce, [early, released])), [[false; 2]; 2]);
    assert_eq!(rig.gossip.sender_key(Address::ZERO).map(|key| key.len()), Some(1952));
    rig.wait(ms(1));
    let late = rig.keyless_peer();
    for (nonce, expected) in [(2, [true, false, false]), (3, [true, true, false])] {
        rig.wait(KEY_SETTLING);
        assert_eq!(rig.omits_key(nonce, [early, late, released]), expected);
    }
    rig.wait(ms(1));
    rig.gossip.handle_tx_request(late, tx(3).id(), rig.now);
    assert_eq!(rig.omits_key(4, [early, late]), [true, false]);
}

#[test]
fn only_a_transaction_that_was_relayed_leaves_its_key() {
    let mut rig = Rig::new();
    let peer = rig.keyless_peer();
    for (nonce, verdict) in (0..).zip([Verdict::Invalid, Verdict::Ignore, Verdict::Defer]) {
        rig.receive(peer, gossip(&tx(nonce)));
        rig.validate(verdict);
    }
    assert_eq!(rig.gossip.sender_key(Address::ZERO), None);
}

#[test]
fn a_transaction_whose_key_we_lack_is_asked_for_whole_whether_it_was_pushed_or_pulled() {
    for is_pulled in [false, true] {
        let mut rig = Rig::new();
        let peer = rig.keyless_peer();
        if is_pulled {
            rig.receive(peer, have(&tx(0)));
        }
        rig.sent_to(peer);
        rig.receive(peer, keyless(&tx(0)));
        assert_eq!(
            rig.sent_to(peer).messages,
            [Message::GetData { kind: Kind::TX, hashes: vec![tx(0).id()], want: Want::ALL }]
        );
        rig.receive(peer, data(&tx(0)));
        assert_eq!(rig.validate(Verdict::Accept), 1);
        rig.wait(ms(60_000));
        assert!(rig.report(peer).score > 0.0);
    }
}

#[test]
fn a_peer_that_leaves_out_a_key_and_never_answers_costs_one_timeout_and_loses_score() {
    let mut rig = Rig::new();
    let [hostile, honest] = [rig.keyless_peer(), rig.keyless_peer()];
    let asked_after = |rig: &mut Rig, nonce, repeats: bool| {
        rig.receive(hostile, have(&tx(nonce)));
        rig.receive(honest, have(&tx(nonce)));
        (0..100).position(|_| {
            repeats.then(|| rig.receive(hostile, keyless(&tx(nonce))));
            rig.wait(ms(50));
            !rig.sent_to(honest).asked.is_empty()
        })
    };
    let mut silent = Rig::new();
    assert_eq!([silent.keyless_peer(), silent.keyless_peer()], [hostile, honest]);
    let one_timeout = asked_after(&mut silent, 0, false).unwrap();
    assert_eq!(asked_after(&mut rig, 0, true), Some(one_timeout));
    assert_eq!(asked_after(&mut rig, 1, true), Some(0), "it is no longer asked first");
    for _ in 0..15 {
        rig.gossip.handle_rtt(hostile, ms(40));
        rig.wait(ms(1_000));
    }
    assert!(rig.report(hostile).score < 0.0);
}
