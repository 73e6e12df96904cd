//! The gossip machine in simulated networks of up to 10,000 nodes, beside an eager mesh. Prints Markdown.
//!
//! The clock is simulated, so the figures depend on the seed alone and the machine need not be quiet.

mod named;
mod plot;

use std::path::PathBuf;
use std::time::Duration;

use animesh_tests::gossip::{Behaviour, Outcome, Setup, Swarm, Workload};
use animesh_tests::sim::Conditions;
use anyhow::{Context, Result, ensure};
use bench_common::{Table, figure};
use clap::{Parser, ValueEnum};

use crate::plot::{Chart, Line};

const SIDES: [&str; 2] = ["animesh", "eager mesh"];
/// The fewest transfers under one load, which otherwise lasts two seconds. Networks after the first get half.
const LEAST_OBJECTS: usize = 50;
/// How long a run waits for its last delivery.
const LIMIT: Duration = Duration::from_secs(60);

/// Simulates gossip beside an eager mesh of degree 6.
#[derive(Parser)]
struct Options {
    /// The tables to print; all but `topics` if none is named.
    #[arg(value_enum)]
    parts: Vec<Part>,
    /// The sizes of the networks.
    #[arg(long, value_delimiter = ',', default_value = "1000,10000", value_parser = clap::value_parser!(u32).range(20..))]
    nodes: Vec<u32>,
    /// Decides the graph, the regions and the origins.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Transfers a second in the table `loopback`.
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
    rate: u16,
    /// Draws the results into this directory.
    #[arg(long)]
    plots: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Blocks, shares and transactions on an idle network, at each size.
    Scale,
    /// Transfers at rising rates, at each size.
    Load,
    /// Withholding, hostile roots, old peers, churn and loss, at each size.
    Faults,
    /// Blobs of 1 MiB and 32 MiB among 500 nodes.
    Blobs,
    /// Sixteen nodes on one machine, to hold against a real run.
    Loopback,
    /// Named topics of ten subscribers each, at each size. It takes over twenty minutes.
    Topics,
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

/// A network that has its trees.
fn warm(seed: u64, setup: Setup) -> Swarm {
    let mut swarm = Swarm::new(seed, setup);
    swarm.warm_up();
    swarm
}

fn three_in_ten(index: usize, behaviour: Behaviour) -> Behaviour {
    if index % 10 < 3 { behaviour } else { Behaviour::Honest }
}

fn spread(swarm: &mut Swarm, workload: Workload, count: usize, per_second: f64) -> Outcome {
    swarm.load(workload, count, per_second);
    swarm.finish(LIMIT)
}

/// Ours, and the eager mesh on a random graph and on ours, whose dials are partly near.
fn sides(nodes: u32) -> [Setup; 3] {
    let ours = Setup::of(nodes as usize);
    [ours, Setup { dials_near: false, ..ours }.eager(), ours.eager()]
}

fn comparison(first: &str) -> Table {
    let times = ["animesh, ms", "eager on a random graph, ms", "ratio", "eager on our graph, ms", "ratio"];
    Table::new([first, "nodes"].into_iter().chain(times).chain(["animesh, bytes a byte", "eager, bytes a byte"]))
}

fn compare(table: &mut Table, name: &str, nodes: u32, sides @ [ours, random, near]: [&Outcome; 3]) -> Result<()> {
    ensure!(sides.iter().all(|side| side.missing == 0), "{name} at {nodes} nodes: some deliveries never happened");
    let [time, random_time, near_time] = sides.map(|side| format!("{:.0}", millis(side.reach)));
    let [to_random, to_near] = [random, near].map(|side| format!("{:.2}", ours.reach.div_duration_f64(side.reach)));
    let [bytes, eager_bytes] = [ours, random].map(|side| format!("{:.2}", side.bytes_per_byte));
    table.row([name.into(), nodes.to_string(), time, random_time, to_random, near_time, to_near, bytes, eager_bytes]);
    Ok(())
}

impl Options {
    fn draw(&self, file: &str, chart: Chart) -> Result<()> {
        let Some(path) = self.plots.as_ref().map(|directory| directory.join(file)) else { return Ok(()) };
        std::fs::write(&path, chart.to_string()).with_context(|| format!("cannot write {}", path.display()))
    }

    fn scale(&self) -> Result<()> {
        let cases = [
            ("block of 200 transactions", Workload::Block(200), 9, 1.0),
            ("share, idle", Workload::Share, 9, 3.0),
            ("transfer, idle", Workload::Transfer, 21, 3.0),
            ("128 KiB transaction, idle", Workload::LargeTx, 3, 0.5),
        ];
        let (mut table, mut runs) = (comparison("object"), Vec::new());
        for &nodes in &self.nodes {
            let sides = sides(nodes).map(|setup| {
                let mut swarm = warm(self.seed, setup);
                cases.map(|(_, workload, count, rate)| spread(&mut swarm, workload, count, rate))
            });
            for (case, (name, ..)) in cases.iter().enumerate() {
                compare(&mut table, name, nodes, sides.each_ref().map(|side| &side[case]))?;
            }
            runs.push((nodes, sides));
        }
        println!("\nTime until 99% of the nodes have the median object:\n\n{table}");

        for (file, title, case) in
            [("block.svg", "A block of 200 transactions", 0), ("transfer-idle.svg", "A transfer on an idle network", 2)]
        {
            let lines = runs.iter().enumerate().flat_map(|(run, (nodes, sides))| {
                sides[..2].iter().enumerate().map(move |(side, outcomes)| {
                    let point = |n| (millis(outcomes[case].quantile(f64::from(n) / 200.0)), f64::from(n) / 2.0);
                    let name = format!("{}, {nodes} nodes", SIDES[side]);
                    Line { name, side, dashed: run % 2 == 1, points: (0..200).map(point).collect() }
                })
            });
            let (x, y) = ("milliseconds since it was published", "nodes that have it, %");
            self.draw(file, Chart { title, x, y, log_x: false, lines: lines.collect() })?;
        }
        let lines = [(2, "transfer"), (3, "128 KiB")].into_iter().flat_map(|(case, object)| {
            [0, 1].map(|side| {
                let points = runs.iter().map(|(nodes, sides)| (f64::from(*nodes), sides[side][case].bytes_per_byte));
                Line { name: format!("{}, {object}", SIDES[side]), side, dashed: case == 3, points: points.collect() }
            })
        });
        let (title, y) =
            ("What a node downloads for each byte of a transaction, on an idle network", "bytes on the wire");
        match runs.len() {
            1 => Ok(()),
            _ => self.draw("bytes.svg", Chart { title, x: "nodes", y, log_x: true, lines: lines.collect() }),
        }
    }

    fn load(&self) -> Result<()> {
        let (rates, mut table, mut lines) = ([5.0, 50.0, 150.0, 300.0], comparison("transfers a second"), Vec::new());
        for &nodes in &self.nodes {
            // The highest rate and new senders would take the most memory and time.
            let is_first = nodes == self.nodes[0];
            let rates = &rates[..rates.len() - usize::from(!is_first)];
            let new_senders =
                is_first.then(|| ("50, each from a new sender".to_owned(), Workload::FirstTransfer, 50.0));
            let cases = rates.iter().map(|&rate| (rate.to_string(), Workload::Transfer, rate)).chain(new_senders);
            let sides = sides(nodes).map(|setup| {
                let mut swarm = warm(self.seed, setup);
                let run = |(_, workload, rate)| {
                    spread(
                        &mut swarm,
                        workload,
                        LEAST_OBJECTS.max(2 * rate as usize) / if is_first { 1 } else { 2 },
                        rate,
                    )
                };
                Vec::from_iter(cases.clone().map(run))
            });
            for (at, (name, ..)) in cases.enumerate() {
                compare(&mut table, &name, nodes, sides.each_ref().map(|side| &side[at]))?;
            }
            lines.extend([0, 1].into_iter().filter(|_| is_first).map(|side| {
                let points = rates.iter().zip(&sides[side]).map(|(&rate, outcome)| (rate, millis(outcome.reach)));
                Line { name: SIDES[side].to_owned(), side, dashed: false, points: points.collect() }
            }));
        }
        println!("\nTime until 99% of the nodes have the median transfer, under load:\n\n{table}");
        let nodes = self.nodes[0];
        let (title, x) = (&format!("Time to reach 99% of {nodes} nodes, by load"), "transfers a second");
        self.draw("load.svg", Chart { title, x, y: "milliseconds", log_x: false, lines })
    }

    fn faults(&self) -> Result<()> {
        let times = ["to 99% of the honest, ms: the first 15", "after 170 more", "then bytes a byte"];
        let (mut table, mut missing) =
            (Table::new(["fault", "nodes", "deliveries", "missing"].into_iter().chain(times)), 0);
        for &nodes in &self.nodes {
            let honest = Setup::of(nodes as usize);
            let with = |behaviour| Setup { behaviour, ..honest };
            let lossy = Setup { conditions: Conditions { loss: 0.01, ..Conditions::INTERNET }, ..honest };
            for (name, setup) in [
                ("30% say and send nothing", with(|n| three_in_ten(n, Behaviour::Silent))),
                ("30% announce and do not send", with(|n| three_in_ten(n, Behaviour::Withholding))),
                (
                    "30% start trees, claim every root and send nothing",
                    with(|n| three_in_ten(n, Behaviour::HostileRoot)),
                ),
                ("30% are of version 0.1.0", with(|n| three_in_ten(n, Behaviour::Released))),
                ("1% of packets lost", lossy),
            ] {
                let mut swarm = Swarm::new(self.seed, setup);
                swarm.start_hostile_trees();
                // Whether the hostile roots' own objects arrive is up to them.
                let start = swarm.published();
                let first = spread(&mut swarm, Workload::Transfer, 15, 2.0);
                swarm.warm_up();
                let later = spread(&mut swarm, Workload::Transfer, 15, 2.0);
                let all = swarm.outcome(start..swarm.published());
                missing += all.missing;
                let counts = [nodes as usize, all.delays.len(), all.missing].map(|count| count.to_string());
                let times = [first.reach, later.reach].map(|time| format!("{:.0}", millis(time)));
                table.row(
                    [name.to_owned()].into_iter().chain(counts).chain(times).chain([figure(later.bytes_per_byte)]),
                );
            }
            let churn = self.churn(honest);
            missing += churn.missing;
            let counts = [nodes as usize, churn.delays.len(), churn.missing].map(|count| count.to_string());
            let times = [String::new(), format!("{:.0}", millis(churn.reach)), String::new()];
            table.row(["10% replaced in a minute".to_owned()].into_iter().chain(counts).chain(times));
        }
        println!("\nTransfers that reach honest nodes, those that join later included:\n\n{table}");
        ensure!(missing == 0, "{missing} deliveries never happened");
        Ok(())
    }

    fn blobs(&self) -> Result<()> {
        let mut table = Table::new(["blob", "to 99%, ms", "to one copy's time on the line", "bytes a byte"]);
        let mut swarm = warm(self.seed, Setup::of(500));
        for (mib, count) in [(1, 5), (32, 1)] {
            let mut runs = Vec::from_iter((0..count).map(|_| {
                swarm.put_blob(mib << 20);
                swarm.finish(LIMIT)
            }));
            ensure!(runs.iter().all(|run| run.missing == 0), "a blob has not reached every node");
            runs.sort_by_key(|run| run.reach);
            let (median, one_copy) =
                (&runs[count / 2], (mib << 23) as f64 / Conditions::INTERNET.bits_per_second as f64);
            let figures = [millis(median.reach), median.reach.as_secs_f64() / one_copy, median.bytes_per_byte];
            table.row([format!("{mib} MiB")].into_iter().chain(figures.map(figure)));
        }
        println!("\nBlobs among 500 nodes, from when the transaction that pays is published:\n\n{table}");
        Ok(())
    }

    /// Twenty times in a minute, nodes are replaced while a transfer is on its way.
    fn churn(&self, setup: Setup) -> Outcome {
        let mut swarm = warm(self.seed, setup);
        for _ in 0..20 {
            swarm.load(Workload::Transfer, 1, 5.0);
            swarm.churn(setup.nodes.div_ceil(200));
            swarm.sim.run_for(Duration::from_millis(2_800));
        }
        swarm.finish(LIMIT)
    }

    fn loopback(&self) {
        let mut swarm = warm(self.seed, Setup { conditions: Conditions::LOOPBACK, ..Setup::of(16) });
        let outcome = spread(&mut swarm, Workload::Transfer, 4 * usize::from(self.rate), self.rate.into());
        let mut table = Table::new(["bytes a byte", "frames a delivery", "median, ms", "p99, ms"]);
        let [median, tail] = [0.5, 0.99].map(|share| millis(outcome.quantile(share)));
        table.row([outcome.bytes_per_byte, outcome.frames, median, tail].map(|figure| format!("{figure:.2}")));
        println!("\nSixteen nodes on one machine, {} transfers a second:\n\n{table}", self.rate);
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    if let Some(directory) = &options.plots {
        std::fs::create_dir_all(directory).with_context(|| format!("cannot create {}", directory.display()))?;
    }
    let is_wanted = |part: &&Part| options.parts.contains(part) || options.parts.is_empty() && **part != Part::Topics;
    for part in Part::value_variants().iter().filter(is_wanted) {
        match part {
            Part::Scale => options.scale()?,
            Part::Load => options.load()?,
            Part::Faults => options.faults()?,
            Part::Blobs => options.blobs()?,
            Part::Loopback => options.loopback(),
            Part::Topics => named::print(options.seed, &options.nodes)?,
        }
    }
    Ok(())
}
