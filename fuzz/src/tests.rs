//! The same entry points without libFuzzer: the seeds, the inputs that once failed, and seeded mutations of both.

use std::fs;
use std::path::Path;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::{TARGETS, Target};

const HERE: &str = env!("CARGO_MANIFEST_DIR");

pub fn try_seeds_findings_and_mutations(name: &str) {
    let (target, mut random) = (Target::named(name), Xoshiro256PlusPlus::seed_from_u64(1));
    let findings = fs::read_dir(format!("{HERE}/findings/{name}")).into_iter().flatten();
    let mut inputs = (target.seeds)();
    inputs.extend(findings.map(|finding| fs::read(finding.unwrap().path()).unwrap()));
    // An input to a machine is a long story, and takes as long as a hundred to a parser.
    let count = match name {
        "ledger" | "export" | "sync" | "gossip" | "router" | "peers" | "circuit" | "blobs" | "station" => 20,
        "topics" | "handshake" | "cards" | "wish" | "rendezvous" | "mxp" | "mailbox" => 150,
        _ => 2_000,
    };
    let mutations = Vec::from_iter((0..count).map(|_| mutation(&inputs, &mut random)));
    for input in inputs.iter().chain(&mutations) {
        if std::panic::catch_unwind(|| (target.run)(input)).is_err() {
            let path = std::env::temp_dir().join(format!("animesh-fuzz-{name}"));
            fs::write(&path, input).unwrap();
            panic!("replay it with: cargo run -p animesh-fuzz --bin {name} {}", path.display());
        }
    }
}

fn mutation(inputs: &[Vec<u8>], random: &mut Xoshiro256PlusPlus) -> Vec<u8> {
    let [mut input, other] = [(); 2].map(|()| inputs.choose(random).unwrap().clone());
    for _ in 0..random.random_range(1..4) {
        // The choices that steer a target come first.
        let reach = if random.random() { input.len().min(16) } else { input.len() };
        let place = random.random_range(0..=reach);
        let end = input.len().min(place + random.random_range(0..4));
        let with = match random.random_range(0..4) {
            0 => other.iter().skip(random.random_range(0..=other.len())).take(24).copied().collect(),
            1 => Vec::new(),
            _ => Vec::from_iter((place..end).map(|_| random.random::<u8>())),
        };
        input.splice(place..end, with);
    }
    input
}

#[test]
fn every_target_has_its_program_and_its_line_in_the_docs() {
    let [manifest, docs] = ["Cargo.toml", "../docs/internals/fuzzing.md"]
        .map(|file| fs::read_to_string(Path::new(HERE).join(file)).unwrap());
    for Target { name, .. } in TARGETS {
        assert!(manifest.contains(&format!("targets/{name}.rs")) && docs.contains(&format!("`{name}`")), "{name}");
    }
    for folder in fs::read_dir(format!("{HERE}/findings")).unwrap() {
        Target::named(folder.unwrap().file_name().to_str().unwrap());
    }
}
