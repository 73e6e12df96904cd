//! Interleaved runs, and the figures that are drawn from them.

use std::collections::BTreeMap;

use bench_common::{MIB, Spread, Table};

use crate::child::Run;
use crate::member::Side;
use crate::runs::{self, Phase};

/// One column of a table.
#[derive(Clone, Copy)]
pub struct Figure(pub &'static str, fn(&Phase) -> f64);

pub const BYTES: Figure =
    Figure("wire bytes per byte", |run| run.wire_bytes as f64 / (run.delivered as f64 * run.object_bytes));
pub const PER_CPU: Figure = Figure("deliveries per CPU-second", |run| run.delivered as f64 / run.cpu_seconds);
pub const PER_SECOND: Figure = Figure("deliveries a second", |run| run.delivered as f64 / run.seconds);
pub const SECONDS: Figure = Figure("seconds", |run| run.seconds);
pub const CORES: Figure = Figure("cores busy", |run| run.cpu_seconds / run.seconds);
pub const P50: Figure = Figure("p50, ms", |run| run.p50_ms);
pub const P99: Figure = Figure("p99, ms", |run| run.p99_ms);
pub const MEMORY: Figure = Figure("peak memory, MiB", |run| run.peak_memory as f64 / MIB);

/// One side's runs under one load.
#[derive(Clone)]
pub struct Samples {
    pub side: Side,
    /// By round.
    phases: BTreeMap<u64, Phase>,
    /// Runs that count towards nothing but the share delivered.
    left_out: Vec<Phase>,
}

impl Samples {
    /// Runs `plan` for each side in turn, `rounds` times, on a new graph each round. Returns a list for each load.
    pub fn take(plan: &runs::Spread, sides: &[Side], rounds: u64) -> Vec<Vec<Self>> {
        let case = format!("{}, {} nodes", plan.objects, plan.nodes);
        Self::interleave(&case, plan.loads.len(), sides, rounds, |side, seed| {
            Some(Run::Spread(runs::Spread { side, seed, ..plan.clone() }))
        })
    }

    /// The same for any run that reports a phase for each of its `loads`. `plan` is given the side and the round.
    pub fn interleave(
        case: &str,
        loads: usize,
        sides: &[Side],
        rounds: u64,
        plan: impl Fn(Side, u64) -> Option<Run>,
    ) -> Vec<Vec<Self>> {
        let empty = sides.iter().map(|&side| Self { side, phases: BTreeMap::new(), left_out: Vec::new() });
        let mut loads = vec![Vec::from_iter(empty); loads];
        for round in 0..rounds {
            for (place, &side) in sides.iter().enumerate() {
                let Some(run) = plan(side, round) else { continue };
                eprintln!("{side}: {case}, run {} of {rounds}", round + 1);
                for (load, phase) in loads.iter_mut().zip(run.outcome::<Vec<Phase>>().unwrap_or_default()) {
                    load[place].phases.insert(round, phase);
                }
            }
        }
        loads
    }

    /// Leaves the runs that lost anything out of every figure.
    pub fn without_losses(mut self) -> Self {
        self.left_out = self.phases.values().filter(|run| run.delivered < run.expected).copied().collect();
        self.phases.retain(|_, run| run.delivered == run.expected);
        self
    }

    /// This side's figure over `other`'s, in each round that both have.
    pub fn ratio(&self, other: &Self, Figure(_, of): Figure) -> Spread {
        Spread::of(self.phases.iter().filter_map(|(round, run)| Some(of(run) / of(other.phases.get(round)?))))
    }

    pub fn of(&self, figure: Figure) -> Spread {
        Spread::of(self.phases.values().map(figure.1))
    }

    /// Whether there were runs, and each delivered everything.
    pub fn complete(&self) -> bool {
        !self.phases.is_empty() && self.phases.values().all(|run| run.delivered == run.expected)
    }

    /// The worst run's share of deliveries, rounded down.
    fn delivered(&self) -> String {
        let share =
            match self.phases.values().chain(&self.left_out).map(|run| run.delivered * 1000 / run.expected).min() {
                None => "failed".to_owned(),
                Some(1000) => "100%".to_owned(),
                Some(per_mille) => format!("{}.{}%", per_mille / 10, per_mille % 10),
            };
        match self.left_out.len() {
            0 => share,
            lossy => format!("{share}; {lossy} of {} runs left out", lossy + self.phases.len()),
        }
    }
}

/// A table with a row for each side in each case.
pub struct Comparison {
    table: Table,
    figures: &'static [Figure],
}

impl Comparison {
    pub fn new(figures: &'static [Figure]) -> Self {
        let headings = ["case", "side", "delivered"].into_iter().chain(figures.iter().map(|figure| figure.0));
        Self { table: Table::new(headings), figures }
    }

    pub fn add(&mut self, case: &str, sides: &[Samples]) {
        for (row, samples) in sides.iter().enumerate() {
            let names = [if row == 0 { case } else { "" }.to_owned(), samples.side.to_string(), samples.delivered()];
            self.table.row(names.into_iter().chain(self.figures.iter().map(|&figure| samples.of(figure).to_string())));
        }
    }

    pub fn print(&self, title: &str) {
        print!("\n### {title}\n\n{}", self.table);
    }
}
