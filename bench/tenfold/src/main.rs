//! What ten times the input costs, in CPU time and in memory. Each larger input is at or near a limit.
//!
//! It ends with status 1 if any case grows by more than [`MOST_GROWTH`].

mod agents;
mod chain;
mod peers;

use std::process::ExitCode;

use bench_common::{Spread, Table, figure, machine, thread_cpu_time};

const ROUNDS: usize = 15;
/// Ten, with room for a logarithm, a table that has just doubled, and the caches. A quadratic would be near 100.
const MOST_GROWTH: f64 = 20.0;

/// One piece of work, ready to run. It panics if its input is refused, since a refusal would be quick at any size.
type Work = Box<dyn FnOnce()>;

struct Case {
    name: &'static str,
    largest: usize,
    prepare: fn(usize) -> Work,
}

const fn case(name: &'static str, largest: usize, prepare: fn(usize) -> Work) -> Case {
    Case { name, largest, prepare }
}

/// Microseconds, and the most bytes that were held.
fn cost(work: Work) -> (f64, f64) {
    let start = thread_cpu_time();
    let memory = allocation_counter::measure(work);
    ((thread_cpu_time() - start).as_secs_f64() * 1e6, memory.bytes_max as f64)
}

fn main() -> ExitCode {
    let mut table = Table::new(["input", "largest", "its µs", "time, to a tenth's", "its KiB", "memory, to a tenth's"]);
    let mut steep: Vec<&str> = Vec::new();
    for Case { name, largest, prepare } in [peers::CASES, chain::CASES, agents::CASES].into_iter().flatten() {
        let rounds = Vec::from_iter((0..ROUNDS).map(|_| (cost(prepare(largest / 10)), cost(prepare(*largest)))));
        let micros = Spread::of(rounds.iter().map(|(_, large)| large.0)).median;
        let time = Spread::of(rounds.iter().map(|(small, large)| large.0 / small.0)).median;
        let ((_, few), (_, bytes)) = rounds[ROUNDS - 1];
        let memory = bytes.max(1.0) / few.max(1.0);
        let cells = [*largest as f64, micros, time, bytes / 1024.0, memory].map(figure);
        table.row([(*name).to_owned()].into_iter().chain(cells));
        steep.extend((time.max(memory) > MOST_GROWTH).then_some(*name));
    }
    println!("{}. Medians of {ROUNDS} rounds.\n\n{table}", machine());
    if steep.is_empty() {
        return ExitCode::SUCCESS;
    }
    eprintln!("these grow too steeply: {steep:?}");
    ExitCode::FAILURE
}
