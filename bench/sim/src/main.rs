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
use bench_common::Table;
use clap::{Parser, ValueEnum};

use crate::plot::{Chart, Line};

const SIDES: [&str; 2] = ["animesh", "eager mesh"];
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
    /// Transfers at rising rates, at the first size.
    Load,
    /// Withholding, churn and loss, at each size.
    Faults,
    /// Sixteen nodes on one machine, to hold against a real run.
    Loopback,
    /// Named topics of ten subscribers each, at each size. It takes over twenty minutes.
    Topics,
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

/// A network whose nodes have seen enough to know how deep it is.
fn warm(seed: u64, setup: Setup) -> Swarm {
    let mut swarm = Swarm::new(seed, setup);
    spread(&mut swarm, Workload::Transfer, 8, 4.0);
    swarm
}

fn spread(swarm: &mut Swarm, workload: Workload, count: usize, per_second: f64) -> Outcome {
    swarm.load(workload, count, per_second);
    swarm.finish(LIMIT)
}

fn comparison(first: &str) -> Table {
    let (ours, eager) = ("animesh, ms", "eager, ms");
    Table::new([first, "nodes", ours, eager, "ratio", "animesh, bytes a byte", "eager, bytes a byte"])
}

fn compare(table: &mut Table, name: &str, nodes: u32, [ours, eager]: [&Outcome; 2]) -> Result<()> {
    ensure!(ours.missing + eager.missing == 0, "{name} at {nodes} nodes: some deliveries never happened");
    let [time, eager_time] = [ours, eager].map(|side| format!("{:.0}", millis(side.reach)));
    let [bytes, eager_bytes] = [ours, eager].map(|side| format!("{:.2}", side.bytes_per_byte));
    let ratio = format!("{:.2}", ours.reach.div_duration_f64(eager.reach));
    table.row([name.to_owned(), nodes.to_string(), time, eager_time, ratio, bytes, eager_bytes]);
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
            let setup = Setup::of(nodes as usize);
            let sides = [setup, setup.eager()].map(|setup| {
                let mut swarm = warm(self.seed, setup);
                cases.map(|(_, workload, count, rate)| spread(&mut swarm, workload, count, rate))
            });
            for (case, (name, ..)) in cases.iter().enumerate() {
                compare(&mut table, name, nodes, [&sides[0][case], &sides[1][case]])?;
            }
            runs.push((nodes, sides));
        }
        println!("\nTime until 99% of the nodes have the median object:\n\n{table}");

        for (file, title, case) in
            [("block.svg", "A block of 200 transactions", 0), ("transfer-idle.svg", "A transfer on an idle network", 2)]
        {
            let lines = runs.iter().enumerate().flat_map(|(run, (nodes, sides))| {
                sides.iter().enumerate().map(move |(side, outcomes)| {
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
        let (rates, nodes) = ([5.0, 50.0, 150.0, 200.0, 250.0, 300.0], self.nodes[0]);
        let setup = Setup::of(nodes as usize);
        let sides = [setup, setup.eager()].map(|setup| {
            let mut swarm = warm(self.seed, setup);
            rates.map(|rate| spread(&mut swarm, Workload::Transfer, 2 * rate as usize, rate))
        });
        let mut table = comparison("transfers a second");
        for (at, rate) in rates.iter().enumerate() {
            compare(&mut table, &rate.to_string(), nodes, [&sides[0][at], &sides[1][at]])?;
        }
        println!("\nTime until 99% of the nodes have the median transfer of two seconds of load:\n\n{table}");
        let lines = [0, 1].map(|side| {
            let points = rates.into_iter().zip(sides[side].iter().map(|outcome| millis(outcome.reach))).collect();
            Line { name: SIDES[side].to_owned(), side, dashed: false, points }
        });
        let (title, x) = (&format!("Time to reach 99% of {nodes} nodes, by load"), "transfers a second");
        self.draw("load.svg", Chart { title, x, y: "milliseconds", log_x: false, lines: lines.into() })
    }

    fn faults(&self) -> Result<()> {
        let mut table = Table::new(["fault", "nodes", "deliveries", "missing", "to 99% of the honest, ms"]);
        let mut missing = 0;
        for &nodes in &self.nodes {
            let honest = Setup::of(nodes as usize);
            let silent =
                Setup { behaviour: |n| if n % 10 < 3 { Behaviour::Silent } else { Behaviour::Honest }, ..honest };
            let withholding =
                Setup { behaviour: |n| if n % 10 < 3 { Behaviour::Withholding } else { Behaviour::Honest }, ..honest };
            let lossy = Setup { conditions: Conditions { loss: 0.01, ..Conditions::INTERNET }, ..honest };
            let steady = |setup| spread(&mut Swarm::new(self.seed, setup), Workload::Transfer, 15, 2.0);
            for (name, outcome) in [
                ("30% say and send nothing", steady(silent)),
                ("30% announce and do not send", steady(withholding)),
                ("1% of packets lost", steady(lossy)),
                ("10% replaced in a minute", self.churn(honest)),
            ] {
                missing += outcome.missing;
                // A node that joins later has no delay to speak of.
                let time = if name.contains("replaced") { "".into() } else { format!("{:.0}", millis(outcome.reach)) };
                let counts = [nodes as usize, outcome.delays.len(), outcome.missing].map(|count| count.to_string());
                table.row([name.to_owned()].into_iter().chain(counts).chain([time]).collect::<Vec<_>>());
            }
        }
        println!("\nTransfers that reach honest nodes, those that join later included:\n\n{table}");
        ensure!(missing == 0, "{missing} deliveries never happened");
        Ok(())
    }

    /// Twenty times in a minute, nodes are replaced while a transfer is on its way.
    fn churn(&self, setup: Setup) -> Outcome {
        let mut swarm = Swarm::new(self.seed, setup);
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
            Part::Loopback => options.loopback(),
            Part::Topics => named::print(options.seed, &options.nodes)?,
        }
    }
    Ok(())
}
