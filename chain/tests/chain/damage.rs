//! A damaged file gives true answers or an error, and is never written to.

use animesh_chain::testing::{Builder, NOW_MS};
use animesh_chain::{Chain, FullBlock, Network, StoreError, dev_addresses};
use rand::prelude::*;

use crate::disk::Disk;
use crate::{assert_says, import, seeds};

const PAGE: usize = 4096;

fn sound_store() -> (Vec<u8>, Vec<FullBlock>, Builder) {
    let (disk, mut builder) = (Disk::default(), Builder::new(&Network::regtest()));
    let next = |n: usize| {
        let (txs, share) = (builder.transfers(usize::from(n.is_multiple_of(4))), builder.share());
        builder.block(txs, vec![share])
    };
    let blocks: Vec<_> = (0..24).map(next).collect();
    import(&disk.open().unwrap(), blocks.clone());
    (disk.bytes(), blocks, builder)
}

/// Every answer that a peer or a user can get, as text. An index may lose an entry, which only makes us say "not found".
fn answers(chain: &Chain, blocks: &[FullBlock]) -> Vec<Result<Option<String>, StoreError>> {
    let mut answers = vec![Ok(Some(chain.tip().hash().to_string()))];
    for block in blocks {
        answers.push(chain.full_block(block.hash()).map(|found| found.map(|found| (found == *block).to_string())));
        answers.push(chain.header_at(block.header().height).map(|info| Some(format!("{info:?}"))));
        answers.extend(block.txs.iter().map(|tx| Ok(chain.tx(tx.hash())?.map(|tx| tx.hash().to_string()))));
    }
    answers.extend(dev_addresses().map(|address| Ok(Some(format!("{:?}", chain.account(address)?)))));
    answers
}

#[test]
fn damage_anywhere_is_reported_or_harmless() {
    let (sound, blocks, _) = sound_store();
    let truth = answers(&Disk::holding(sound.clone()).open().unwrap(), &blocks);
    let used: Vec<_> = (0..sound.len() / PAGE).filter(|page| sound[page * PAGE..][..PAGE] != [0; PAGE]).collect();
    let mut reported = 0;
    for seed in seeds(300) {
        println!("seed {seed}");
        let (mut rng, mut bytes) = (SmallRng::seed_from_u64(seed), sound.clone());
        let page = used.choose(&mut rng).unwrap() * PAGE;
        match seed % 5 {
            0 => bytes[page + rng.random_range(0..PAGE)] ^= 1 << rng.random_range(0..8),
            1 => bytes[page + rng.random_range(0..64)] ^= 1 << rng.random_range(0..8),
            2 => bytes[page..][..PAGE].fill(0),
            3 => rng.fill(&mut bytes[page + 512 * (seed as usize / 5 % 8)..][..512]),
            _ => bytes.truncate(page + 1),
        }
        let disk = Disk::holding(bytes);
        let outcome = disk.open().and_then(|chain| {
            let answers = answers(&chain, &blocks);
            for (answer, truth) in answers.iter().zip(&truth) {
                assert!(answer == truth || matches!(answer, Ok(None) | Err(_)), "{answer:?} is not {truth:?}");
            }
            chain.verify(|_| ()).map(|_| assert_eq!(answers, truth))
        });
        if let Err(error) = outcome {
            assert!(matches!(error, StoreError::Damaged { .. }), "{error}");
            reported += 1;
        }
        assert_eq!(disk.changes(), 0);
    }
    assert!(reported > seeds(300).end / 2, "only {reported} hit anything");
}

#[test]
fn once_damage_is_seen_nothing_more_is_written() {
    let (mut bytes, blocks, mut builder) = sound_store();
    let (tx, signature) = (&blocks[0].txs[0], blocks[0].txs[0].signature());
    let at = bytes.windows(signature.len()).position(|window| window == signature).unwrap();
    bytes[at] ^= 1;
    let disk = Disk::holding(bytes);
    let chain = disk.open().unwrap();
    import(&chain, builder.empty(1));

    assert_says(chain.tx(tx.hash()), "is damaged (a record of the table `items` fails its checksum)");
    let changes = disk.changes();
    assert_says(chain.import(builder.empty(1), NOW_MS), "move it away, then sync again");
    drop(chain);
    assert_eq!(disk.changes(), changes);
}
