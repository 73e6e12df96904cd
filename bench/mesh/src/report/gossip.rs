//! The tables of whole networks.

use animesh::Transport;
use anyhow::{Result, ensure};
use bench_common::{Table, figure};

use super::samples::{BYTES, Comparison, Figure, MEMORY, P50, P99, PER_CPU, PER_SECOND, SECONDS, Samples};
use crate::child::Run;
use crate::member::Side;
use crate::runs::{Floor, Load, Spread};
use crate::workload::Objects;
use crate::{Contender, Options};

const SATURATED: &[Figure] = &[BYTES, PER_CPU, PER_SECOND, SECONDS];
/// A saturated run is this much longer than its trial says it must be, since the machine's speed varies.
const MARGIN: f64 = 1.25;

/// A short saturated run.
fn trial(objects: Objects, nodes: u16) -> (String, Spread) {
    let nodes = usize::from(nodes);
    let loads = vec![Load::of(objects.deliveries().div_ceil(nodes - 1), None)];
    (
        format!("{objects}, {nodes} nodes"),
        Spread { side: Side::OURS, nodes, objects, loads, seed: 0, stalled_peer: false },
    )
}

/// The objects a second that a side carries in a trial.
fn top_rate(trial: &Spread, side: Side) -> Result<f64> {
    let top = Samples::take(trial, &[side], 1)[0][0].of(PER_SECOND).median;
    ensure!(top.is_finite(), "the run that finds the top rate of {side} failed");
    Ok(top / (trial.nodes - 1) as f64)
}

/// The loads of a side whose top rate is `top`. The lightest goes first, so that its peak memory is its own.
fn loads(options: &Options, objects: Objects, top: f64, half: Option<f64>) -> Vec<Load> {
    let lasting = |rate: f64| (rate * options.seconds).ceil() as usize + 1;
    let (half, saturated) =
        (half.map(|rate| Load::of(lasting(rate), Some(rate))), Load::of(lasting(MARGIN * top), None));
    let new_senders = (objects == Objects::Transfers).then_some(Load { has_new_senders: true, ..saturated });
    [half, Some(saturated), new_senders].into_iter().flatten().collect()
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
    let rivals = Vec::from_iter(sides.iter().copied().filter(|&side| side != Side::OURS));
    let (mut full, mut half) = (Comparison::new(SATURATED), Comparison::new(&[BYTES, PER_CPU, P50, P99, MEMORY]));
    let to_rivals = rivals.iter().map(|side| format!("deliveries per CPU-second, to {side}"));
    let others = ["p99, to gossipsub", "floor, µs", "CPU per delivery, to the floor"].map(String::from);
    let mut ratios = Table::new(["case".to_owned()].into_iter().chain(to_rivals).chain(others));
    for &objects in &options.objects {
        let floor = Run::Floor(Floor(objects)).outcome().unwrap_or(f64::NAN);
        for &nodes in &options.nodes {
            let (case, trial) = trial(objects, nodes);
            let rate = (!options.quick).then(|| top_rate(&trial, Side::GOSSIPSUB)).transpose()?.map(|top| top / 2.0);
            let tops = sides.iter().map(|&side| top_rate(&trial, side)).collect::<Result<Vec<_>>>()?;
            let kinds = loads(options, objects, 0.0, rate);
            let samples = Samples::interleave(&case, kinds.len(), &sides, options.rounds, |side, seed| {
                let loads = loads(options, objects, tops[sides.iter().position(|&it| it == side)?], rate);
                Some(Run::Spread(Spread { side, seed, loads, ..trial.clone() }))
            });
            for (load, samples) in kinds.iter().zip(samples) {
                let case = match load.rate {
                    Some(rate) => format!("{case}, {}/s", figure(rate)),
                    None if load.has_new_senders => format!("{case}, new senders"),
                    None => case.clone(),
                };
                if load.rate.is_some() { &mut half } else { &mut full }.add(&case, &samples);
                // A ratio to a side that lost messages would mislead.
                let of = |side| samples.iter().find(|samples| samples.side == side && samples.complete());
                let ratio = |side, figure| Some(of(Side::OURS)?.ratio(of(side)?, figure).to_string());
                let cpu = of(Side::OURS).map(|ours| figure(1.0 / ours.of(PER_CPU).median / floor));
                let others = [load.rate.and_then(|_| ratio(Side::GOSSIPSUB, P99)), Some(figure(floor * 1e6)), cpu];
                let cells = rivals.iter().map(|&side| ratio(side, PER_CPU)).chain(others);
                ratios.row([case].into_iter().chain(cells.map(|cell| cell.unwrap_or_else(|| "–".into()))));
            }
        }
    }
    print!("\n### animesh's figures as ratios, each taken within its round\n\n{ratios}");
    full.print("Saturated");
    if !options.quick {
        half.print("At half of gossipsub's top rate");
    }
    Ok(())
}

pub fn bytes(options: &Options) {
    const RATE: f64 = 200.0;
    let (case, plan) = trial(Objects::Transfers, options.nodes[0]);
    let loads = vec![Load::of((RATE * options.seconds) as usize, Some(RATE))];
    let mut table = Comparison::new(&[BYTES, P50, P99]);
    table.add(&case, &Samples::take(&Spread { loads, ..plan }, &[Side::OURS], options.rounds)[0]);
    table.print("Eight senders, 200 transfers a second");
}

pub fn degrees(options: &Options) {
    let sides = [1, 2, 3].map(|degree| Side::Gossipsub(Some(degree)));
    let (case, plan) = trial(Objects::Transfers, options.nodes[options.nodes.len() - 1]);
    let mut table = Comparison::new(&[BYTES, PER_CPU, PER_SECOND, P99]);
    table.add(&case, &Samples::take(&plan, &sides, 1)[0]);
    table.print("gossipsub by mesh degree, saturated, one run each");
}

pub fn transports(options: &Options) {
    let sides = [Transport::Quic, Transport::Tcp, Transport::Ws].map(Side::Animesh);
    let (case, plan) = trial(Objects::Transfers, options.nodes[0]);
    let mut table = Comparison::new(SATURATED);
    table.add(&case, &Samples::take(&plan, &sides, options.rounds)[0]);
    table.print("QUIC, TCP and WebSocket, saturated");
}
