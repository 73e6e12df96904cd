//! The tables of whole networks.

use animesh::Transport;
use anyhow::{Result, ensure};
use bench_common::{Table, figure};

use super::samples::{BYTES, Comparison, Figure, MEMORY, P50, P99, PER_CPU, PER_SECOND, Samples};
use crate::child::Run;
use crate::member::Side;
use crate::runs::{Floor, Load, Spread};
use crate::workload::Objects;
use crate::{Contender, Options};

const SATURATED: &[Figure] = &[BYTES, PER_CPU, PER_SECOND];

fn saturated(options: &Options, objects: Objects, nodes: u16) -> (String, Spread) {
    let nodes = usize::from(nodes);
    let count = (objects.deliveries() as f64 * options.length / (nodes - 1) as f64).ceil().max(2.0) as usize;
    let loads = vec![Load { count, rate: None }];
    (
        format!("{objects}, {nodes} nodes"),
        Spread { side: Side::OURS, nodes, objects, loads, seed: 0, stalled_peer: false },
    )
}

/// Half of what gossipsub, the slower side, carries in a short trial.
fn half_load(plan: &Spread) -> Result<Load> {
    let trial = Spread { loads: vec![Load { count: plan.loads[0].count.div_ceil(2), rate: None }], ..plan.clone() };
    let top = Samples::take(&trial, &[Side::GOSSIPSUB], 1)[0][0].of(PER_SECOND).median;
    ensure!(top.is_finite(), "the run that finds gossipsub's top rate failed");
    Ok(Load { count: plan.loads[0].count.div_ceil(3), rate: Some(top / 2.0 / (plan.nodes - 1) as f64) })
}

pub fn gossip(options: &Options) -> Result<()> {
    let tuned = Side::Gossipsub(Some(options.degree));
    let side_of = |contender: &Contender| match contender {
        Contender::Animesh => Side::OURS,
        Contender::Gossipsub => Side::GOSSIPSUB,
        Contender::Tuned => tuned,
        Contender::Iroh => Side::Iroh,
    };
    let sides: Vec<Side> = options.sides.iter().map(side_of).collect();
    let (mut full, mut half) = (Comparison::new(SATURATED), Comparison::new(&[BYTES, PER_CPU, P50, P99, MEMORY]));
    let mut ratios = Table::new([
        "case",
        "deliveries per CPU-second, to gossipsub's",
        "to the tuned one's",
        "p99 at half load, to gossipsub's",
        "peak memory, to gossipsub's",
        "floor, µs",
        "CPU per delivery, to the floor",
    ]);
    for &objects in &options.objects {
        let floor = Run::Floor(Floor(objects)).outcome().unwrap_or(f64::NAN);
        for &nodes in &options.nodes {
            let (case, mut plan) = saturated(options, objects, nodes);
            if !options.quick {
                // The lighter load goes first, so that its peak memory is its own.
                plan.loads.insert(0, half_load(&plan)?);
            }
            let mut loads = Samples::take(&plan, &sides, options.rounds);
            let [at_full, at_half] = [(); 2].map(|()| loads.pop().unwrap_or_default());
            full.add(&case, &at_full);
            half.add(&format!("{case}, {}/s", figure(plan.loads[0].rate.unwrap_or(f64::NAN))), &at_half);

            let ours_to = |load: &[Samples], side, of| median(load, Side::OURS, of) / median(load, side, of);
            let figures = [
                ours_to(&at_full, Side::GOSSIPSUB, PER_CPU),
                ours_to(&at_full, tuned, PER_CPU),
                ours_to(&at_half, Side::GOSSIPSUB, P99),
                ours_to(&at_half, Side::GOSSIPSUB, MEMORY),
                floor * 1e6,
                1.0 / median(&at_full, Side::OURS, PER_CPU) / floor,
            ];
            ratios.row([case].into_iter().chain(figures.map(figure)));
        }
    }
    print!("\n### animesh's figures as ratios\n\n{ratios}");
    full.print("Saturated");
    if !options.quick {
        half.print("At half of gossipsub's top rate");
    }
    Ok(())
}

/// NaN unless `side` took part and delivered everything, since a ratio to anything less would mislead.
fn median(load: &[Samples], side: Side, of: Figure) -> f64 {
    let found = load.iter().find(|samples| samples.side == side && samples.complete());
    found.map_or(f64::NAN, |samples| samples.of(of).median)
}

pub fn degrees(options: &Options) {
    let sides = [1, 2, 3].map(|degree| Side::Gossipsub(Some(degree)));
    let (case, plan) = saturated(options, Objects::Transfers, options.nodes[options.nodes.len() - 1]);
    let mut table = Comparison::new(&[BYTES, PER_CPU, PER_SECOND, P99]);
    table.add(&case, &Samples::take(&plan, &sides, 1)[0]);
    table.print("gossipsub by mesh degree, saturated, one run each");
}

pub fn transports(options: &Options) {
    let sides = [Transport::Quic, Transport::Tcp, Transport::Ws].map(Side::Animesh);
    let (case, plan) = saturated(options, Objects::Transfers, options.nodes[0]);
    let mut table = Comparison::new(SATURATED);
    table.add(&case, &Samples::take(&plan, &sides, options.rounds)[0]);
    table.print("QUIC, TCP and WebSocket, saturated");
}
