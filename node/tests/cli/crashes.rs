//! `kill -9` at seeded random moments of mining, of a sync and of a reorganisation. After each, `db verify` passes and
//! nothing that the node acknowledged is gone.
//!
//! The moments are drawn around a centre that moves later after a kill that came before the first commit, and earlier
//! after one that came after it. So they gather where the node is writing, however fast the machine is.
//!
//! `ANIMESH_CRASH_ROUNDS=300 cargo test --test cli crashes` runs that many of each kind, and `ANIMESH_CRASH_SEED`
//! chooses other moments.

use std::thread;
use std::time::Duration;

use animesh::{Amount, Network, dev_key};
use animesh_chain::testing::transfer;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::harness::{Node, Rpc, User};

/// Rounds on one data directory, after which verifying its chain would take longer than the round.
const ROUNDS_PER_CHAIN: u64 = 8;
/// More blocks than one answer to GETHEADERS holds.
const SEVERAL_COMMITS: u64 = 1100;

#[derive(Clone, Copy, Debug)]
enum During {
    Mining,
    Sync,
    Reorganisation,
}

/// What the victim has said that it has.
#[derive(Default)]
struct Acknowledged {
    head: Value,
    txs: Vec<Value>,
}

impl Acknowledged {
    /// Pays and mines once, unless the node dies first.
    fn work(&mut self, node: &Rpc, account: usize, rng: &mut StdRng) -> Option<()> {
        let key = dev_key(account);
        for _ in 0..rng.random_range(0..4) {
            let nonce = node.call("state.getNextNonce", json!([key.address()]))?.as_u64()?;
            let tx = transfer(&Network::regtest(), &key, dev_key(9).address(), nonce, Amount::ANM);
            self.txs.push(node.call("tx.sendRawTransaction", json!([hex::encode(tx.cbor())]))?);
        }
        self.head = node.call("miner.mine", json!([rng.random_range(1..20)]))?;
        Some(())
    }

    fn height(&self) -> u64 {
        self.head["height"].as_u64().unwrap_or_default()
    }

    /// A block may have been replaced by a reorganisation, but only with a chain that is no shorter.
    fn check(&self, node: &Rpc, round: &str) {
        let call = |method, param: &Value| node.call(method, json!([param])).unwrap();
        assert!(node.call("chain.getHead", json!([])).unwrap()["height"].as_u64() >= Some(self.height()), "{round}");
        if !self.head.is_null() {
            assert_eq!(call("chain.getBlockByHash", &self.head["hash"])["header"], self.head, "{round}");
        }
        for hash in &self.txs {
            assert_ne!(call("tx.getStatus", hash)["status"], "unknown", "{round}: transaction {hash} is gone");
        }
    }
}

fn crash_again_and_again(during: During) {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse::<u64>().expect(name));
    let (rounds, seed) = (number("ANIMESH_CRASH_ROUNDS", 3), number("ANIMESH_CRASH_SEED", 1));
    let (mut rng, mut centre, mut late) = (StdRng::seed_from_u64(seed), Duration::from_millis(200), 0);
    for first in (0..rounds).step_by(ROUNDS_PER_CHAIN as usize) {
        let (user, neighbour) = (User::new(), User::new());
        let (mut ours, mut theirs) = (Acknowledged::default(), Acknowledged::default());
        for round in first..rounds.min(first + ROUNDS_PER_CHAIN) {
            let round = format!("{during:?}, round {round} of ANIMESH_CRASH_SEED={seed}");
            // The source starts anew each round, and the victim cannot reach it before it is told to.
            let (victim, source) = (user.regtest(""), neighbour.regtest(""));
            ours.check(&victim.rpc(), &round);
            ours.head = victim.rpc().call("chain.getHead", json!([])).unwrap();
            if let During::Reorganisation = during {
                (0..3).for_each(|_| ours.work(&victim.rpc(), 0, &mut rng).unwrap());
            }
            if let During::Sync = during {
                source.rpc().call("miner.mine", json!([SEVERAL_COMMITS])).unwrap();
            }
            if let During::Sync | During::Reorganisation = during {
                theirs.work(&source.rpc(), 5, &mut rng).unwrap();
                let ahead = ours.height() + 60;
                while theirs.height() < ahead {
                    theirs.work(&source.rpc(), 5, &mut rng).unwrap();
                }
            }
            let before = ours.height();
            let delay = centre.mul_f64(rng.random_range(0.5..2.0));
            kill_during(during, delay, victim, &source, &mut ours, &mut rng);
            let stored = user.json("db verify")["height"].as_u64().unwrap();
            assert!(stored >= ours.height(), "{round}: height {stored}, after {} was acknowledged", ours.height());
            late += u64::from(stored != before);
            centre = centre.mul_f64(if stored == before { 1.4 } else { 0.85 });
        }
        ours.check(&user.regtest("").rpc(), &format!("{during:?}, after round {first} and those on its chain"));
    }
    println!("{during:?}: {rounds} kills, {late} of them after a commit");
}

fn kill_during(
    during: During,
    delay: Duration,
    victim: Node,
    source: &Node,
    ours: &mut Acknowledged,
    rng: &mut StdRng,
) {
    let node = victim.rpc();
    if let During::Sync | During::Reorganisation = during {
        node.call("p2p.addPeer", json!([source.address()])).unwrap();
    }
    let mut rng = StdRng::from_rng(rng);
    thread::scope(|scope| {
        scope.spawn(move || {
            thread::sleep(delay);
            victim.kill();
        });
        match during {
            During::Mining => while ours.work(&node, 0, &mut rng).is_some() {},
            During::Sync | During::Reorganisation => {
                while let Some(head) = node.call("chain.getHead", json!([])) {
                    ours.head = head;
                    thread::sleep(Duration::from_millis(2));
                }
            }
        }
    });
}

#[test]
fn while_mining() {
    crash_again_and_again(During::Mining);
}

#[test]
fn while_syncing() {
    crash_again_and_again(During::Sync);
}

#[test]
fn while_reorganising() {
    crash_again_and_again(During::Reorganisation);
}
