//! What the benchmarks share: meters for this process, medians with their spread, and Markdown tables.
//!
//! The meters for memory and loopback traffic read `/proc`, so they need Linux.

mod meter;
mod stats;
mod table;

pub use meter::{cpu_time, loopback_bytes, machine, memory, peak_memory, reset_peak_memory, thread_cpu_time};
pub use stats::{Spread, figure, quantile};
pub use table::Table;

/// Bytes in a MiB, for tables.
pub const MIB: f64 = 1024.0 * 1024.0;
