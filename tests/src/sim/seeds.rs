//! Which seeds a test runs, and how a failure is replayed.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.trim().parse().unwrap_or_else(|_| panic!("{name} is {text:?}, which is not a whole number")))
}

/// Runs `scenario` for `count` seeds. `SIM_SEEDS` changes the count and `SIM_SEED` picks one. A failure names its seed.
pub fn for_each_seed(count: u64, scenario: impl Fn(u64)) {
    let seeds = match setting("SIM_SEED") {
        Some(seed) => seed..=seed,
        None => 1..=setting("SIM_SEEDS").unwrap_or(count),
    };
    for seed in seeds {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| scenario(seed))) {
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            eprintln!("to replay: SIM_SEED={seed} cargo test -p animesh-tests --test sim {test}");
            resume_unwind(panic);
        }
    }
}
