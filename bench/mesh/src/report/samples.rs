//! Interleaved runs, and the figures that are drawn from them.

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
pub const P50: Figure = Figure("p50, ms", |run| run.p50_ms);
pub const P99: Figure = Figure("p99, ms", |run| run.p99_ms);
pub const MEMORY: Figure = Figure("peak memory, MiB", |run| run.peak_memory as f64 / MIB);

/// One side's runs under one load.
#[derive(Clone)]
pub struct Samples {
    pub side: Side,
    phases: Vec<Phase>,
}

impl Samples {
    /// Runs `plan` for each side in turn, `rounds` times, on a new graph each round. Returns a list for each load.
    pub fn take(plan: &runs::Spread, sides: &[Side], rounds: u64) -> Vec<Vec<Self>> {
        let mut loads =
            vec![sides.iter().map(|&side| Self { side, phases: Vec::new() }).collect::<Vec<_>>(); plan.loads.len()];
        for seed in 0..rounds {
            // No ratio rests on iroh, so one run of it will do.
            for (place, &side) in sides.iter().enumerate().filter(|&(_, &side)| side != Side::Iroh || seed == 0) {
                eprintln!("{side}: {}, {} nodes, run {} of {rounds}", plan.objects, plan.nodes, seed + 1);
                let phases: Option<Vec<Phase>> = Run::Spread(runs::Spread { side, seed, ..plan.clone() }).outcome();
                for (load, phase) in loads.iter_mut().zip(phases.unwrap_or_default()) {
                    load[place].phases.push(phase);
                }
            }
        }
        loads
    }

    pub fn of(&self, figure: Figure) -> Spread {
        Spread::of(self.phases.iter().map(figure.1))
    }

    /// Whether there were runs, and each delivered everything.
    pub fn complete(&self) -> bool {
        !self.phases.is_empty() && self.phases.iter().all(|run| run.delivered == run.expected)
    }

    /// The worst run's share of deliveries, rounded down.
    fn delivered(&self) -> String {
        match self.phases.iter().map(|run| run.delivered * 1000 / run.expected).min() {
            None => "failed".to_owned(),
            Some(1000) => "100%".to_owned(),
            Some(per_mille) => format!("{}.{}%", per_mille / 10, per_mille % 10),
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
