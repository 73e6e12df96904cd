//! MXP beside its floors. The sides take turns in each round, and a ratio is taken within its round.

#[path = "../../floors/src/bare.rs"]
mod bare;
mod calls;

use std::hint::black_box;
use std::time::Instant;

use animesh_mxp::{Flags, Frame, Header, Kind, TraceId};
use anyhow::Result;
use bench_common::{Spread, Table, machine};
use xxhash_rust::xxh3::xxh3_64;

use crate::calls::Side;

const DATA: [u8; 256] = [7; 256];

fn main() -> Result<()> {
    let rounds = if std::env::args().any(|word| word == "--quick") { 1 } else { 5 };
    println!("{}\n", machine());
    codec(rounds);
    let runtime = tokio::runtime::Runtime::new()?;
    let sides = [
        (Side::Bare, "bare quinn echo"),
        (Side::Handler, "MXP, handler on the task that read the call"),
        (Side::InHub, "MXP, agent in the hub's process"),
        (Side::Relayed, "MXP, agent on a second connection"),
    ];
    let mut runs = sides.map(|_| Vec::new());
    for _ in 0..rounds {
        for ((side, _), runs) in sides.iter().zip(&mut runs) {
            runs.push(runtime.block_on(runtime.spawn(calls::measure(*side)))??);
        }
    }
    let mut table = Table::new(["256 B calls", "a second, pipelined", "× bare", "round trip, µs", "× bare"]);
    for ((_, name), own) in sides.iter().zip(&runs) {
        let cells = [0, 1].map(|figure| {
            let ratios = own.iter().zip(&runs[0]).map(|(own, bare)| own[figure] / bare[figure]);
            [Spread::of(own.iter().map(|run| run[figure])), Spread::of(ratios)].map(|spread| spread.to_string())
        });
        table.row([name.to_string()].iter().chain(cells.as_flattened()));
    }
    println!("{table}");
    Ok(())
}

/// Encoding makes a checksum and decoding makes another, so the floor is shown with one and with two.
fn codec(rounds: usize) {
    let (header, mut frame) = (Header { kind: Kind::CALL, flags: Flags::NONE, id: 1, trace: TraceId(2) }, Vec::new());
    header.encode(&[&DATA], &mut frame).expect("it is small");
    let floor = |checksums| {
        nanoseconds(|out| {
            out.extend_from_slice(black_box(&frame[..frame.len() - 8]));
            (0..checksums).for_each(|_| _ = black_box(xxh3_64(black_box(out))));
        })
    };
    let ours = || {
        nanoseconds(|out| {
            black_box(header).encode(&[black_box(&DATA[..])], out).expect("it is small");
            black_box(Frame::decode(black_box(out)).expect("it was just encoded"));
        })
    };
    let runs = Vec::from_iter((0..rounds).map(|_| [ours(), floor(2), floor(1)]));
    let mut table = Table::new(["256 B frame", "ns", "MXP takes ×"]);
    let names = ["MXP encode and decode", "a copy, and a checksum at each end", "a copy and one checksum"];
    for (side, name) in names.into_iter().enumerate() {
        let (time, ratio) = (runs.iter().map(|run| run[side]), runs.iter().map(|run| run[0] / run[side]));
        table.row([name.to_owned(), Spread::of(time).to_string(), Spread::of(ratio).to_string()]);
    }
    println!("{table}");
}

fn nanoseconds(work: impl Fn(&mut Vec<u8>)) -> f64 {
    const TIMES: u32 = 1_000_000;
    let (mut out, start) = (Vec::new(), Instant::now());
    for _ in 0..TIMES {
        out.clear();
        work(&mut out);
    }
    start.elapsed().as_secs_f64() * 1e9 / f64::from(TIMES)
}
