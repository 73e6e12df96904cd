//! Every parser and protocol machine of animesh as a function of arbitrary bytes, which panics if a property fails.
//!
//! libFuzzer drives these functions through the programs in `targets/`, and `cargo test` through seeded mutations.
//! Each module opens with the properties that it checks.

mod check;
mod document;
mod forks;
mod input;
mod samples;
#[cfg(test)]
mod tests;

/// One entry point.
pub struct Target {
    /// Its name for `cargo fuzz run`.
    pub name: &'static str,
    /// Tries one input.
    pub run: fn(&[u8]),
    /// Makes the inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

impl Target {
    /// The target of this name, which must exist.
    pub fn named(name: &str) -> &'static Self {
        TARGETS.iter().find(|target| target.name == name).expect("every program in targets/ is named after a target")
    }

    /// Puts the seeds where `cargo fuzz run` keeps this target's corpus.
    pub fn write_seeds(&self) -> std::io::Result<()> {
        let corpus = format!("{}/corpus/{}", env!("CARGO_MANIFEST_DIR"), self.name);
        std::fs::create_dir_all(&corpus)?;
        (self.seeds)().iter().enumerate().try_for_each(|(n, seed)| std::fs::write(format!("{corpus}/seed-{n}"), seed))
    }
}

macro_rules! targets {
    ($($name:ident),*) => {
        $(mod $name;)*

        /// Every entry point.
        pub const TARGETS: &[Target] = &[$(Target {
            name: stringify!($name),
            run: |bytes| $name::run(&mut input::Input(bytes)),
            seeds: $name::seeds,
        }),*];

        #[cfg(test)]
        mod seeded {
            $(#[test]
            fn $name() {
                crate::tests::try_seeds_findings_and_mutations(stringify!($name));
            })*
        }
    };
}

targets!(
    frames, objects, handshake, text, network, gossip, topics, sync, ledger, export, moltcomm, cards, rooms, peers,
    router, session, seeds, circuit, transit, mailbox, wish, rendezvous, mxp, station, blobs, substreams, services
);

/// The whole of a program in `targets/`. Built without `cargo fuzz`, it replays the files that it is given.
#[macro_export]
macro_rules! program {
    () => {
        static TARGET: std::sync::LazyLock<&$crate::Target> =
            std::sync::LazyLock::new(|| $crate::Target::named(env!("CARGO_BIN_NAME")));

        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(init: TARGET.write_seeds().unwrap(), |bytes: &[u8]| (TARGET.run)(bytes));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            std::env::args_os().skip(1).try_for_each(|path| std::fs::read(path).map(|bytes| (TARGET.run)(&bytes)))
        }
    };
}
