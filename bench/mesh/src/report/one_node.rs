//! The tables of what peers cost one node. Each figure is from one run.

use bench_common::{MIB, Table, figure};

use super::samples::{MEMORY, Samples};
use crate::child::Run;
use crate::member::Side;
use crate::runs::{Hub, HubOutcome, Idle, IdleOutcome, Load, Spread};
use crate::workload::Objects;

const SIDES: [Side; 2] = [Side::OURS, Side::GOSSIPSUB];
/// The transactions of a run with a stalled peer.
const COUNT: usize = 400;

pub fn stall() {
    let [without, with] = [false, true].map(|stalled_peer| {
        let loads = vec![Load::of(COUNT, Some(200.0))];
        let plan = Spread { side: Side::OURS, nodes: 2, objects: Objects::Large, loads, seed: 0, stalled_peer };
        Samples::take(&plan, &SIDES, 1).remove(0)
    });
    let mut table = Table::new(["side", "peak memory, MiB", "with the stalled peer", "added"]);
    for runs in without.iter().zip(&with) {
        let [without, with] = [runs.0, runs.1].map(|run| if run.complete() { run.of(MEMORY).median } else { f64::NAN });
        table.row([runs.0.side.to_string(), figure(without), figure(with), figure(with - without)]);
    }
    print!("\n### Two nodes, {COUNT} transactions of 128 KiB, and a peer that stops reading\n\n{table}");
}

pub fn hub() {
    let mut table = Table::new(["side", "peers", "memory per idle peer, KiB", "CPU per delivery, µs"]);
    for peers in [50, 1000] {
        for side in SIDES {
            if let Some(run) = Run::Hub(Hub { side, peers }).outcome::<HubOutcome>() {
                let figures = [run.memory_per_idle_peer / 1024.0, run.cpu_seconds_per_delivery * 1e6].map(figure);
                table.row([side.to_string(), peers.to_string()].into_iter().chain(figures));
            }
        }
    }
    print!("\n### One node with many peers\n\n{table}");
}

pub fn idle() {
    let mut table = Table::new(["time to listen, ms", "memory, MiB", "share of a core, %"]);
    if let Some(run) = Run::Idle(Idle { peers: 8 }).outcome::<IdleOutcome>() {
        table.row([run.seconds_to_listen * 1e3, run.memory as f64 / MIB, run.share_of_a_core * 100.0].map(figure));
    }
    print!("\n### An idle node with eight peers\n\n{table}");
}
