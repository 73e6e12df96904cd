//! Named topics whose subscribers are scattered over the network.

use animesh_tests::topics::{SUBSCRIBERS, Setup, run};
use anyhow::{Result, ensure};
use bench_common::Table;

use crate::millis;

const DIALS: usize = 4;
/// Nodes up to which each has a whole directory. Beyond it they would not fit in one process.
const WHOLE_DIRECTORIES: usize = 1000;
const REDUCED_DIRECTORY: usize = 384 << 10;

pub fn print(seed: u64, sizes: &[u32]) -> Result<()> {
    let (joining, settled) = ("on joining: median, last, ms", "once met: median, last, ms");
    let mut delivery = Table::new(["nodes", "topics", "deliveries", "missing", "to other nodes", joining, settled]);
    let mut traffic = Table::new([
        "nodes",
        "seconds",
        "largest directory, KiB",
        "FINDs",
        "FINDs a second, busiest connection",
        "directory, KiB",
        "FIND, KiB",
        "credits for both, KiB",
        "circuits, KiB",
        "gossip on connections, KiB",
    ]);
    let mut faults = 0;
    for nodes in sizes.iter().map(|&nodes| nodes as usize) {
        let (topics, directory) = (nodes / SUBSCRIBERS, (nodes > WHOLE_DIRECTORIES).then_some(REDUCED_DIRECTORY));
        let outcome = run(seed, Setup { topics, dials: DIALS, directory });
        faults += outcome.missing + outcome.stray;
        let counts = [nodes, topics, outcome.delays.iter().map(Vec::len).sum(), outcome.missing, outcome.stray];
        let times = outcome.delays.iter().map(|delays| {
            let [median, last] =
                [delays.get(delays.len() / 2), delays.last()].map(|it| it.map_or(0.0, |&it| millis(it)));
            format!("{median:.0}, {last:.0}")
        });
        delivery.row(counts.iter().map(usize::to_string).chain(times));

        let (sent, seconds) = (outcome.sent, outcome.time.as_secs_f64());
        let counts = [nodes, seconds as usize, outcome.largest_directory >> 10, outcome.finds];
        let bytes = [sent.directory, sent.find, sent.credits, sent.circuits, sent.gossip];
        let means = bytes.map(|bytes| bytes as f64 / 1024.0 / nodes as f64);
        let figures = [outcome.most_finds as f64 / seconds].into_iter().chain(means).map(|it| format!("{it:.1}"));
        traffic.row(counts.iter().map(usize::to_string).chain(figures));
    }
    println!("\nNamed topics of {SUBSCRIBERS} subscribers each, who all publish twice:\n\n{delivery}");
    println!("What the mean node sends in those runs, from the first subscription to the last delivery:\n\n{traffic}");
    ensure!(faults == 0, "{faults} messages were not delivered, or went to a node that does not follow their topic");
    Ok(())
}
