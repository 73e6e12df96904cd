//! Power cuts, kills and full disks at seeded moments of syncing, reorganising, submitting and closing.

use std::io::ErrorKind;
use std::sync::LazyLock;

use animesh_chain::{Chain, FullBlock, Origin, StoreError};
use animesh_wire::Tx;
use rand::prelude::*;

use crate::disk::Disk;
use crate::trees::{self, Node, assert_is_at, best, import_all};
use crate::{seeds, tx};

/// A run: before each batch of blocks, the user submits a transaction.
struct Script {
    nodes: Vec<Node>,
    batches: Vec<Vec<FullBlock>>,
    submissions: Vec<Tx>,
    new_store: Vec<u8>,
    /// The disk's changes in a run with no fault.
    changes: u64,
}

static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
    let mut rng = SmallRng::seed_from_u64(3);
    let nodes = trees::tree(16, &mut rng);
    let batches = trees::batches(&nodes, &mut rng);
    let submissions = (0..batches.len() as u64).map(|nonce| tx(9, nonce, |_| ())).collect();
    let disk = Disk::default();
    drop(disk.open().unwrap());
    let mut script = Script { nodes, batches, submissions, new_store: disk.bytes(), changes: 0 };

    let disk = Disk::holding(script.new_store.clone());
    script.run(&disk.open().unwrap(), &mut Acknowledged::default()).unwrap();
    script.changes = disk.changes();
    let tips: Vec<_> = (0..=script.batches.len()).map(|done| best(&script.nodes, &script.batches[..done])).collect();
    assert!(tips.windows(2).any(|pair| !pair[1].path.starts_with(&pair[0].path)), "the script reorganises");
    script
});

#[derive(Default)]
struct Acknowledged {
    submissions: usize,
    batches: usize,
}

impl Script {
    fn run(&self, chain: &Chain, done: &mut Acknowledged) -> Result<(), StoreError> {
        for (step, batch) in self.batches.iter().enumerate().skip(done.batches) {
            let _ = chain.admit_tx(self.submissions[step].clone(), Origin::Local, 0);
            chain.keep_local(&self.submissions[step..=step], &[])?;
            done.submissions = step + 1;
            import_all(chain, batch)?;
            done.batches = step + 1;
        }
        Ok(())
    }

    /// Opens what a fault left, and finds it sound with all that was acknowledged.
    fn reopen(&self, disk: &Disk, done: &Acknowledged) -> Chain {
        let chain = disk.open().unwrap();
        chain.verify(|_| ()).unwrap();
        assert!(!best(&self.nodes, &self.batches[..done.batches]).tip().is_better_than(&chain.tip()));
        assert_is_at(&chain, self.nodes.iter().find(|node| node.tip() == chain.tip()).unwrap(), &self.nodes);
        assert!(chain.local_pending().unwrap().0.starts_with(&self.submissions[..done.submissions]));
        chain
    }

    /// Fails twice, since the second fault may strike the recovery from the first, and then runs to the end.
    fn survive(&self, seed: u64, kind: ErrorKind, what_is_left: fn(&Disk, &mut SmallRng) -> Disk) {
        println!("seed {seed}");
        let (mut rng, mut done) = (SmallRng::seed_from_u64(seed), Acknowledged::default());
        let mut disk = Disk::holding(self.new_store.clone());
        for latest in [self.changes, 40] {
            let chain = self.reopen(&disk, &done);
            disk.fail_from(rng.random_range(0..latest), kind);
            if let Err(error) = self.run(&chain, &mut done) {
                assert_eq!(matches!(error, StoreError::Full { .. }), kind == ErrorKind::StorageFull, "{error}");
                assert!(!matches!(error, StoreError::Damaged { .. }), "{error}");
                assert_eq!(chain.fault(), Some(error));
            }
            drop(chain);
            disk = what_is_left(&disk, &mut rng);
        }
        let chain = self.reopen(&disk, &done);
        self.run(&chain, &mut done).unwrap();
        assert_is_at(&chain, best(&self.nodes, &self.batches), &self.nodes);
    }
}

#[test]
fn a_power_cut_that_drops_and_tears_writes_loses_nothing_acknowledged() {
    seeds(120).for_each(|seed| SCRIPT.survive(seed, ErrorKind::Other, Disk::after_power_cut));
}

/// The disk keeps every write up to one moment and none after, which is also what `kill -9` leaves.
#[test]
fn a_full_disk_is_named_and_the_store_resumes_with_room() {
    seeds(100).for_each(|seed| SCRIPT.survive(seed, ErrorKind::StorageFull, |disk, _| Disk::holding(disk.bytes())));
}
