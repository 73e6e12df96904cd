//! The protocol with no network: stores that catch up with each other when a test says so.

use animesh_wire::{Hash, cbor};
use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::envelope::Header;
use super::epoch::{Key, Member, card_hash, room_id};
use super::exchange::Exchange;
use super::replica::Change;
use super::store::{Context, Store};
use super::wire::{State, Turn};
use super::{Membership, RoomError};
use crate::card::AgentKey;
use crate::limits::{MAX_INVITATIONS, MAX_ROOM_EPOCHS, MAX_ROOM_MEMBERS, MAX_ROOM_TEXT, MAX_ROOM_TURNS};

const ALICE: usize = 0;
const BOB: usize = 1;
const CAROL: usize = 2;
const DAVE: usize = 3;

/// Four agents, and a room of Alice's.
struct World {
    keys: Vec<AgentKey>,
    stores: Vec<Store>,
    room: Hash,
    now_ms: u64,
    is_trusting: bool,
}

impl World {
    fn new(members: &[usize]) -> Self {
        let key = |(name, seed)| AgentKey::from_seeds(name, Vec::new(), &[seed; 32], &[seed; 32], 1).unwrap();
        let keys = Vec::from_iter(["alice", "bob", "carol", "dave"].into_iter().zip(1..).map(key));
        let stores = keys.iter().map(|_| Store::open(None).unwrap()).collect();
        let mut world = Self { keys, stores, room: Hash::ZERO, now_ms: 0, is_trusting: true };
        world.room = world.at(ALICE, |store, cx, _| store.create(cx, "ops", [0; 32])).unwrap();
        members.iter().for_each(|&member| world.add(member));
        members.iter().for_each(|&member| world.meet(ALICE, member));
        world
    }

    fn at<T>(&mut self, who: usize, step: impl FnOnce(&mut Store, &Context<'_>, Hash) -> T) -> T {
        self.now_ms += 1;
        let is_contact = |_| self.is_trusting;
        let cx = Context { agent: &self.keys[who], is_contact: &is_contact, now_ms: self.now_ms };
        step(&mut self.stores[who], &cx, self.room)
    }

    fn identity(&self, who: usize) -> Hash {
        self.keys[who].card().identity()
    }

    fn add(&mut self, who: usize) {
        let card = self.keys[who].card().clone();
        self.at(ALICE, |store, cx, room| store.change(cx, room, Change::Add(card))).unwrap();
    }

    fn remove(&mut self, who: usize) {
        let id = self.stores[ALICE].get(self.room).unwrap().member(self.identity(who)).unwrap().id;
        self.at(ALICE, |store, cx, room| store.change(cx, room, Change::Remove(id))).unwrap();
    }

    fn send(&mut self, who: usize, text: &str) -> Bytes {
        self.at(who, |store, cx, room| store.send(cx, room, text.into())).unwrap().0
    }

    fn hear(&mut self, who: usize, envelopes: &[Bytes]) -> Vec<Hash> {
        self.at(who, |store, cx, room| store.receive_live(cx, room, envelopes)).unwrap()
    }

    fn meet(&mut self, caller: usize, called: usize) {
        let mut sides =
            [(caller, called), (called, caller)].map(|(a, b)| (a, Exchange::new(self.room, self.identity(b))));
        let mut turn = None::<Turn>;
        for count in 0..MAX_ROOM_TURNS {
            let (who, exchange) = &mut sides[count % 2];
            let Some(next) = self.at(*who, |store, cx, _| exchange.step(store, cx, turn.as_ref())).unwrap() else {
                return;
            };
            turn = Some(cbor::decode(&cbor::encode(&next)).unwrap());
        }
        panic!("they never finish");
    }

    fn texts(&self, who: usize) -> Vec<String> {
        self.stores[who].read(self.room, 0, usize::MAX).unwrap().into_iter().map(|message| message.text).collect()
    }

    fn state(&self, who: usize) -> Option<Membership> {
        self.stores[who].status(self.room).ok().map(|status| status.state)
    }
}

#[test]
fn a_member_that_was_away_gets_epochs_and_messages_from_another_in_their_order() {
    let mut world = World::new(&[BOB, CAROL]);
    world.send(ALICE, "question");
    world.meet(ALICE, BOB);
    world.send(BOB, "answer");
    world.meet(ALICE, BOB);
    world.add(DAVE);
    world.send(ALICE, "welcome");
    world.meet(ALICE, BOB);
    for who in [CAROL, CAROL, DAVE] {
        world.meet(who, BOB);
    }
    assert_eq!(world.texts(CAROL), ["question", "answer", "welcome"]);
    assert_eq!(world.texts(DAVE), ["welcome"]);
}

#[test]
fn a_newcomer_passes_on_its_epochs_to_a_member_that_has_never_heard_of_it() {
    let mut world = World::new(&[BOB]);
    world.add(CAROL);
    world.send(ALICE, "early");
    world.add(DAVE);
    world.send(ALICE, "late");
    world.meet(ALICE, DAVE);
    world.send(DAVE, "hello");
    world.meet(DAVE, BOB);
    assert_eq!(world.texts(BOB), ["hello"]);
    world.meet(ALICE, CAROL);
    world.meet(BOB, CAROL);
    assert_eq!(world.texts(BOB), ["hello", "early", "late"]);
}

#[test]
fn a_message_that_an_epoch_overtakes_is_shown_once_and_only_to_those_added_before_it_was_written() {
    let mut world = World::new(&[BOB, CAROL]);
    let before = world.send(BOB, "before");
    world.hear(CAROL, &[before]);
    world.add(DAVE);
    world.send(BOB, "after");
    for who in [BOB, CAROL, DAVE] {
        world.meet(ALICE, who);
    }
    for who in [ALICE, BOB, CAROL] {
        assert_eq!(world.texts(who), ["before", "after"]);
    }
    assert_eq!(world.texts(DAVE), ["after"]);
}

#[test]
fn a_removed_member_reads_and_writes_nothing_further_until_it_is_added_again() {
    let mut world = World::new(&[BOB, CAROL]);
    world.send(CAROL, "in time");
    world.meet(CAROL, ALICE);
    world.remove(CAROL);
    world.meet(ALICE, BOB);
    let (secret, late) = (world.send(BOB, "secret"), world.send(CAROL, "too late"));
    world.hear(CAROL, &[secret]);
    let (turn, carol) = (Turn { messages: vec![late], ..Turn::default() }, world.identity(CAROL));
    for peer in [carol, world.identity(ALICE)] {
        world.at(BOB, |store, cx, room| store.apply(cx, room, peer, &turn)).unwrap();
    }
    world.meet(CAROL, BOB);
    assert_eq!(world.state(CAROL), Some(Membership::Removed));
    let refusal = world.at(CAROL, |store, cx, room| store.send(cx, room, "x".into())).err();
    assert_eq!(refusal, Some(RoomError::Removed("ops".into())));
    world.meet(ALICE, BOB);
    world.add(CAROL);
    world.meet(ALICE, CAROL);
    world.send(CAROL, "back");
    world.meet(CAROL, BOB);
    assert_eq!(world.texts(BOB), ["in time", "secret", "back"]);
    assert_eq!(world.texts(CAROL), ["in time", "too late", "back"]);
}

#[test]
fn what_a_removed_member_slips_to_one_that_is_behind_goes_no_further_and_is_taken_back() {
    let mut world = World::new(&[BOB, CAROL]);
    world.send(CAROL, "in time");
    world.meet(CAROL, ALICE);
    world.remove(CAROL);
    world.send(CAROL, "too late");
    world.meet(CAROL, BOB);
    world.send(BOB, "behind");
    world.meet(BOB, ALICE);
    assert_eq!([world.texts(ALICE), world.texts(BOB)], [["in time", "behind"]; 2]);
}

#[test]
fn no_member_speaks_for_another_or_changes_the_members() {
    let mut world = World::new(&[BOB, CAROL]);
    let mallory = world.stores[CAROL].get(world.room).unwrap();
    let header = Header { epoch: 3, sender: 1, seq: 1, written: 3 };
    let forged = header.seal(world.room, &world.keys[CAROL], [mallory.latest_key(); 2], "I resign");
    let mut epoch = mallory.latest().clone();
    epoch.number += 1;
    epoch.members.remove(1);
    let cards = [ALICE, CAROL].map(|who| world.keys[who].card().clone());
    let epochs = vec![epoch.sign(&world.keys[CAROL], mallory.latest_key(), &cards).unwrap()];
    let turn = Turn { epochs, messages: vec![forged], trimmed: [(1, 5)].into(), ..Turn::default() };
    let carol = world.identity(CAROL);
    world.at(BOB, |store, cx, room| store.apply(cx, room, carol, &turn)).unwrap();
    let real = world.send(ALICE, "real");
    world.hear(BOB, &[real]);
    assert_eq!((world.state(BOB), world.texts(BOB)), (Some(Membership::Joined), vec!["real".into()]));
    let refusal = world.at(CAROL, |store, cx, room| store.change(cx, room, Change::Remove(2)));
    assert_eq!(refusal, Err(RoomError::NotOwner("ops".into())));
}

#[test]
fn neither_an_outsider_nor_a_newcomer_is_given_anything_from_outside_its_time() {
    let mut world = World::new(&[BOB]);
    world.send(ALICE, "early");
    world.add(CAROL);
    for (who, member) in [(DAVE, 0), (DAVE, 2), (CAROL, 3)] {
        for (epoch, next) in [(0, 0), (1, 2), (3, 2), (3, 4), (u32::MAX, 0)] {
            let state = State { member, joined: true, left: false, epoch, next, have: Some([(1, 0)].into()) };
            let turn = world.stores[ALICE].offer(world.room, world.identity(who), Some(&state)).unwrap();
            assert!(turn.messages.is_empty() && turn.epochs.iter().all(|it| who == CAROL && it.epoch.number == 3));
            assert_eq!(turn.state.have.is_some(), who == CAROL);
        }
    }
}

#[test]
fn live_messages_are_put_in_order_and_a_hole_names_its_sender() {
    let mut world = World::new(&[BOB]);
    let [a, b, _, d] = ["a", "b", "c", "d"].map(|text| world.send(ALICE, text));
    assert_eq!(world.hear(BOB, &[b.clone(), d, a, b]), [world.identity(ALICE)]);
    assert_eq!(world.texts(BOB), ["a", "b"]);
}

#[test]
fn a_stranger_must_be_accepted_and_one_that_declines_can_be_added_again() {
    let mut world = World::new(&[]);
    world.is_trusting = false;
    [BOB, CAROL].into_iter().for_each(|who| world.add(who));
    world.send(ALICE, "hello");
    [BOB, CAROL].into_iter().for_each(|who| world.meet(ALICE, who));
    assert_eq!(world.stores[BOB].read(world.room, 0, 1), Err(RoomError::NotAccepted("ops".into())));
    world.stores[BOB].accept("ops").unwrap();
    world.stores[CAROL].leave(world.room).unwrap();
    [BOB, CAROL].into_iter().for_each(|who| world.meet(ALICE, who));
    assert_eq!((world.texts(BOB), world.state(CAROL)), (vec!["hello".into()], None));
    world.add(CAROL);
    world.meet(ALICE, CAROL);
    assert_eq!(world.state(CAROL), Some(Membership::Invited));
}

#[test]
fn rooms_of_the_same_name_never_displace_the_first_and_invitations_are_bounded() {
    let mut world = World::new(&[BOB]);
    let (first, bob) = (world.room, world.keys[BOB].card().clone());
    for nonce in 0..MAX_INVITATIONS as u8 + 2 {
        (world.stores[DAVE], world.is_trusting) = (Store::open(None).unwrap(), nonce == 0);
        world.room = world.at(DAVE, |store, cx, _| store.create(cx, "ops", [nonce; 32])).unwrap();
        world.at(DAVE, |store, cx, room| store.change(cx, room, Change::Add(bob.clone()))).unwrap();
        world.meet(DAVE, BOB);
    }
    let store = &mut world.stores[BOB];
    assert_eq!(store.accept("ops"), Err(RoomError::Ambiguous("ops".into())));
    let rooms = store.list().unwrap();
    assert_eq!((rooms.len(), rooms[0].id, &*rooms[0].label), (2 + MAX_INVITATIONS, first, "ops"));
    assert!(rooms.iter().all(|room| store.resolve(&room.label) == Ok(room.id)));
    assert_eq!(store.accept(&world.room.to_string()), Ok(world.room));
    assert_eq!(store.resolve("ops"), Ok(first));
    store.leave(first).unwrap();
    assert_eq!(store.resolve("ops"), Err(RoomError::Ambiguous("ops".into())));
    assert!(store.list().unwrap().iter().all(|room| room.label.starts_with("ops@")));
}

#[test]
fn old_messages_make_room_and_a_member_that_missed_them_is_told_how_many() {
    let mut world = World::new(&[BOB]);
    world.stores[ALICE].rooms.replicas.get_mut(&world.room).unwrap().max_bytes = 2 << 20;
    let refusal = world.at(ALICE, |store, cx, room| store.send(cx, room, "x".repeat(MAX_ROOM_TEXT + 1))).err();
    assert_eq!(refusal, Some(RoomError::TooLong(MAX_ROOM_TEXT + 1)));
    (0..8).for_each(|_| drop(world.send(ALICE, &"x".repeat(MAX_ROOM_TEXT))));
    world.meet(BOB, ALICE);
    let read = world.stores[BOB].read(world.room, 0, usize::MAX).unwrap();
    assert_eq!(Vec::from_iter(read.iter().map(|message| message.missed)), [3, 0, 0, 0, 0]);
    assert_eq!([0, 2, 3].map(|after| world.stores[ALICE].read(world.room, after, 1).unwrap()[0].missed), [3, 1, 0]);
}

#[test]
fn what_a_member_wrote_before_it_left_is_not_taken_back_and_its_seq_rises_when_it_is_back() {
    let mut world = World::new(&[BOB, CAROL]);
    world.send(BOB, "goodbye");
    world.meet(BOB, CAROL);
    world.stores[BOB].leave(world.room).unwrap();
    world.meet(ALICE, BOB);
    world.at(ALICE, |store, cx, room| store.remove_departed(cx, room)).unwrap();
    world.meet(ALICE, CAROL);
    assert_eq!(world.stores[CAROL].status(world.room).unwrap().members.len(), 2);
    assert_eq!(world.texts(CAROL), ["goodbye"]);

    world.add(BOB);
    world.send(ALICE, "welcome back");
    world.meet(ALICE, BOB);
    let read = world.stores[BOB].read(world.room, 0, 2).unwrap();
    assert_eq!(Vec::from_iter(read.iter().map(|message| (message.seq, message.missed))), [(2, 0)]);
}

#[test]
fn a_newer_card_renews_a_member_only_under_the_same_name() {
    let mut world = World::new(&[BOB]);
    let epochs = ["alice", "bob"].map(|name| {
        let card = AgentKey::from_seeds(name, Vec::new(), &[2; 32], &[9; 32], 2).unwrap().card().clone();
        world.at(ALICE, |store, cx, room| store.change(cx, room, Change::Renew(card))).unwrap();
        world.stores[ALICE].status(world.room).unwrap().epoch
    });
    assert_eq!(epochs, [2, 3]);
}

#[test]
fn a_full_room_refuses_one_more_and_an_agent_keeps_only_two_invitations_of_that_size() {
    let mut world = World::new(&[]);
    let key = |n: usize| AgentKey::from_seeds(&format!("a{n}"), Vec::new(), &Hash::of(&n.to_be_bytes()).0, &[1; 32], 1);
    let mut cards = Vec::from_iter([ALICE, BOB].map(|who| world.keys[who].card().clone()));
    cards.extend((2..MAX_ROOM_MEMBERS).map(|n| key(n).unwrap().card().clone()));
    let (mut epoch, key) = (world.stores[ALICE].get(world.room).unwrap().latest().clone(), Key::default());
    epoch.number = MAX_ROOM_MEMBERS as u32;
    // Bob is the last to be added.
    cards[1..].rotate_left(1);
    let member = |(card, id)| Member { id, card: card_hash(card), card_since: id, last: 0 };
    epoch.members = cards.iter().zip(1..).map(member).collect();
    let alice = world.identity(ALICE);
    for (nonce, who) in [(0, ALICE), (1, BOB), (2, BOB), (3, BOB)] {
        (epoch.nonce, world.is_trusting) = ([nonce; 32], false);
        let epochs = vec![epoch.sign(&world.keys[ALICE], &key, &cards).unwrap()];
        let turn = Turn { epochs, cards: cards.clone(), ..Turn::default() };
        world.at(who, |store, cx, _| store.apply(cx, room_id(alice, &[nonce; 32]), alice, &turn)).unwrap();
    }
    let kept = Vec::from_iter(world.stores[BOB].list().unwrap().iter().map(|room| room.id));
    assert_eq!(kept, [2, 3].map(|nonce| room_id(alice, &[nonce; 32])));
    let one_more = Change::Add(world.keys[DAVE].card().clone());
    assert_eq!(world.at(ALICE, |store, cx, room| store.change(cx, room, one_more)), Err(RoomError::TooManyMembers));
}

#[test]
fn the_oldest_epochs_are_forgotten_and_a_member_that_missed_their_messages_is_told() {
    let mut world = World::new(&[BOB]);
    world.send(ALICE, "old");
    for _ in 0..MAX_ROOM_EPOCHS / 2 + 1 {
        world.add(DAVE);
        world.remove(DAVE);
    }
    world.send(ALICE, "new");
    assert_eq!(world.stores[ALICE].get(world.room).unwrap().epochs.len(), MAX_ROOM_EPOCHS);
    world.meet(BOB, ALICE);
    let read = world.stores[BOB].read(world.room, 0, usize::MAX).unwrap();
    assert_eq!(Vec::from_iter(read.iter().map(|message| (&*message.text, message.missed))), [("new", 1)]);
}

#[test]
fn the_file_keeps_a_room_whole_and_a_newer_one_is_refused_untouched() {
    let (dir, mut world) = (tempfile::tempdir().unwrap(), World::new(&[]));
    let path = dir.path().join(super::DATABASE);
    world.add(BOB);
    for text in ["one", "two"] {
        world.stores[BOB] = Store::open(Some(path.clone())).unwrap();
        world.meet(BOB, ALICE);
        world.send(BOB, text);
        world.meet(BOB, ALICE);
        world.stores[BOB] = Store::open(None).unwrap();
    }
    assert_eq!(world.texts(ALICE), ["one", "two"]);
    Store::verify(&path).unwrap();
    let options = animesh_store::Options { cache_bytes: 1 << 20, check: animesh_store::Check::OnRead };
    let db = animesh_store::Database::open(&path, animesh_store::Mode::ReadWrite, options).unwrap();
    db.write(|access| Ok((access.set_version(2)?, true))).unwrap();
    drop(db);
    let before = std::fs::read(&path).unwrap();
    assert!(Store::open(Some(path.clone())).err().unwrap().to_string().contains("format version 2"));
    assert!(std::fs::read(&path).unwrap() == before);
}

#[test]
fn a_lost_or_older_file_is_filled_from_a_member_and_no_number_is_used_again() {
    let (dir, mut world) = (tempfile::tempdir().unwrap(), World::new(&[]));
    let [path, backup] = ["now", "backup"].map(|name| dir.path().join(name));
    world.stores[ALICE] = Store::open(Some(path.clone())).unwrap();
    world.at(ALICE, |store, cx, _| store.create(cx, "ops", [0; 32])).unwrap();
    world.add(BOB);
    world.meet(ALICE, BOB);
    std::fs::copy(path, &backup).unwrap();
    world.add(CAROL);
    world.send(ALICE, "one");
    world.meet(ALICE, CAROL);
    world.send(CAROL, "two");
    [ALICE, CAROL].into_iter().for_each(|who| world.meet(who, BOB));

    (world.stores[ALICE], world.stores[CAROL]) = (Store::open(Some(backup)).unwrap(), Store::open(None).unwrap());
    [ALICE, CAROL].into_iter().for_each(|who| world.meet(BOB, who));
    world.send(ALICE, "three");
    world.meet(ALICE, CAROL);
    world.send(CAROL, "four");
    [ALICE, BOB].into_iter().for_each(|who| world.meet(CAROL, who));
    assert_eq!([ALICE, BOB, CAROL].map(|who| world.texts(who)), [["one", "two", "three", "four"]; 3]);
}

/// Alice, Bob and Carol stay throughout, while Dave's coming and going makes epochs.
#[test]
fn whatever_is_lost_and_whoever_meets_each_member_ends_with_every_message_in_order_and_once() {
    for seed in 0..8 {
        let (mut rng, mut world) = (StdRng::seed_from_u64(seed), World::new(&[BOB, CAROL]));
        let (mut sent, mut has_dave) = ([0; 3], false);
        for _ in 0..80 {
            let (who, other) = (rng.random_range(0..3), rng.random_range(0..4));
            match rng.random_range(0..8) {
                0 if std::mem::take(&mut has_dave) => world.remove(DAVE),
                0 => {
                    world.add(DAVE);
                    has_dave = true;
                }
                1..4 if who != other => world.meet(other, who),
                _ => {
                    let envelope = world.send(who, &format!("{who} {}", sent[who]));
                    sent[who] += 1;
                    world.hear(other % 3, &[envelope]);
                }
            }
        }
        [BOB, CAROL, BOB].into_iter().for_each(|who| world.meet(ALICE, who));
        for (reader, sender) in (0..9).map(|pair| (pair / 3, pair % 3)) {
            let got = Vec::from_iter(world.texts(reader).into_iter().filter(|it| it.starts_with(&sender.to_string())));
            assert_eq!(got, Vec::from_iter((0..sent[sender]).map(|n| format!("{sender} {n}"))), "seed {seed}");
        }
    }
}
