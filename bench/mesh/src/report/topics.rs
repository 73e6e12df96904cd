//! The tables of named topics, in which each of our two kinds stands beside the rival that gives the same.

use bench_common::{Spread, Table, figure, machine};
use clap::{Args, ValueEnum, value_parser};

use super::samples::{BYTES, CORES, Comparison, P50, P99, PER_CPU, PER_SECOND, Samples};
use crate::child::Run;
use crate::member::Side;
use crate::runs::{IdleTopics, Messages, Pace};

const SIGNED: [Side; 2] = [Side::Endpoint { signed: true }, Side::SignedGossipsub];
const UNSIGNED: [Side; 2] = [Side::Endpoint { signed: false }, Side::BareIroh];

#[derive(Args)]
pub struct Options {
    /// The tables to print; all of them if none is named.
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// Who takes part.
    #[arg(long, value_delimiter = ',', default_value = "signed,gossipsub,unsigned,iroh")]
    sides: Vec<Contender>,
    /// The sizes of the messages, in bytes.
    #[arg(long, value_delimiter = ',', default_value = "256,4096,131072", value_parser = value_parser!(u32).range(32..))]
    sizes: Vec<u32>,
    /// The sizes of the networks.
    #[arg(long, value_delimiter = ',', default_value = "16,50", value_parser = value_parser!(u16).range(2..))]
    nodes: Vec<u16>,
    /// Runs of each side, whose median is reported.
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u64).range(1..))]
    rounds: u64,
    /// For how long a run publishes.
    #[arg(long, default_value_t = 1.5, value_parser = positive)]
    seconds: f64,
    /// The messages that a publisher sends at once when saturated.
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u16).range(1..))]
    burst: u16,
    /// Lone messages a second, in place of half of the slower side's top rate.
    #[arg(long, value_parser = positive)]
    rate: Option<f64>,
    /// The topics that each node follows in the table `heap`.
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(1..))]
    topics: u16,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Bytes and CPU of bursts, at the top rate.
    Saturated,
    /// Bytes, CPU and latency of lone messages, at half of the slower side's top rate.
    Lone,
    /// The heap for each idle topic.
    Heap,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Contender {
    /// Our signed topics.
    Signed,
    /// gossipsub with Ed25519 signatures.
    Gossipsub,
    /// Our unsigned topics.
    Unsigned,
    /// iroh-gossip.
    Iroh,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&number: &f64| number.is_normal() && number > 0.0).ok_or("it must be a number above 0")
}

impl Options {
    fn wants(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }

    /// Those of `pair` that take part.
    fn sides_of(&self, pair: [Side; 2]) -> Vec<Side> {
        let side_of = |contender: &Contender| match contender {
            Contender::Signed => SIGNED[0],
            Contender::Gossipsub => SIGNED[1],
            Contender::Unsigned => UNSIGNED[0],
            Contender::Iroh => UNSIGNED[1],
        };
        pair.into_iter().filter(|&side| self.sides.iter().any(|contender| side_of(contender) == side)).collect()
    }
}

pub fn print(options: &Options) {
    println!("{}. A figure with a range is the median of {} runs (least–most).", machine(), options.rounds);
    if options.wants(Part::Saturated) || options.wants(Part::Lone) {
        loads(options);
    }
    if options.wants(Part::Heap) {
        heap(options);
    }
}

fn loads(options: &Options) {
    let saturates = options.wants(Part::Saturated) || options.rate.is_none();
    let mut saturated = Comparison::new(&[BYTES, PER_CPU, PER_SECOND, CORES]);
    let mut lone = Comparison::new(&[BYTES, PER_CPU, CORES, P50, P99]);
    let mut ratios = Vec::new();
    let cases = options.sizes.iter().flat_map(|&size| options.nodes.iter().map(move |&nodes| (size, nodes)));
    for pair in [SIGNED, UNSIGNED] {
        let sides = options.sides_of(pair);
        for (size, nodes) in cases.clone().map(|(size, nodes)| (size as usize, usize::from(nodes))) {
            let size_name = if size % 1024 == 0 { format!("{} KiB", size / 1024) } else { format!("{size} B") };
            let case = format!("{size_name}, {nodes} nodes");
            let take = |case: &str, pace, table: &mut Comparison| {
                let seconds = options.seconds;
                let plan = |side, seed| Some(Run::Messages(Messages { side, nodes, size, pace, seconds, seed }));
                let all = Samples::interleave(case, 1, &sides, options.rounds, plan).remove(0);
                let samples = Vec::from_iter(all.into_iter().map(Samples::without_losses));
                table.add(case, &samples);
                samples
            };
            let bursts = Pace::Saturated(options.burst.into());
            let at_top = if saturates { take(&case, bursts, &mut saturated) } else { Vec::new() };
            let rate = options.rate.or(top_rate(&at_top).map(|deliveries| deliveries / 2.0 / (nodes - 1) as f64));
            let at_half = match rate.filter(|_| options.wants(Part::Lone)) {
                Some(rate) => take(&format!("{case}, {}/s", figure(rate)), Pace::Steady(rate), &mut lone),
                None => Vec::new(),
            };
            if let [_, rival] = sides[..] {
                let cells =
                    [(&at_top, PER_CPU), (&at_half, PER_CPU), (&at_half, P99)].map(|(load, of)| match &load[..] {
                        [ours, theirs] => ours.ratio(theirs, of).to_string(),
                        _ => figure(f64::NAN),
                    });
                ratios.push([case, rival.to_string()].into_iter().chain(cells));
            }
        }
    }
    if !ratios.is_empty() {
        let mut table =
            Table::new(["case", "to", "deliveries per CPU-second, saturated", "lone", "p99 of lone messages"]);
        ratios.into_iter().for_each(|row| table.row(row));
        print!("\n### animesh's figures as ratios\n\n{table}");
    }
    if saturates {
        saturated.print(&format!("Saturated, in bursts of {}", options.burst));
    }
    if options.wants(Part::Lone) {
        lone.print(options.rate.map_or("Lone messages, at half of the slower side's top rate", |_| "Lone messages"));
    }
}

/// The slower side's deliveries a second. There is none if a side never delivered everything.
fn top_rate(sides: &[Samples]) -> Option<f64> {
    let rates = sides.iter().map(|side| Some(side.of(PER_SECOND).median).filter(|rate| rate.is_finite()));
    rates.collect::<Option<Vec<f64>>>()?.into_iter().reduce(f64::min)
}

fn heap(options: &Options) {
    let (sides, topics) = (options.sides_of(SIGNED), usize::from(options.topics));
    let mut runs: Vec<Vec<[f64; 2]>> = vec![Vec::new(); sides.len()];
    for round in 1..=options.rounds {
        for (&side, runs) in sides.iter().zip(&mut runs) {
            eprintln!("{side}: {topics} idle topics, run {round} of {}", options.rounds);
            runs.extend(Run::IdleTopics(IdleTopics { side, topics }).outcome::<[f64; 2]>());
        }
    }
    let mut table = Table::new(["side", "bytes for each topic", "after one message on each"]);
    for (side, runs) in sides.iter().zip(runs) {
        let cells = [0, 1].map(|when| Spread::of(runs.iter().map(|run| run[when])).to_string());
        table.row([side.to_string()].into_iter().chain(cells));
    }
    print!("\n### The heap of a node that follows {topics} idle topics, as its eight peers do\n\n{table}");
}
