//! Readings from the kernel. One that cannot be taken panics, since a benchmark without it has nothing to report.

use std::fs;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The CPU time that all of this process's threads have used, in user and kernel mode.
pub fn cpu_time() -> Duration {
    clock(ClockId::ProcessCPUTime)
}

/// The CPU time that the calling thread has used.
pub fn thread_cpu_time() -> Duration {
    clock(ClockId::ThreadCPUTime)
}

fn clock(id: ClockId) -> Duration {
    clock_gettime(id).try_into().expect("CPU time is not negative")
}

/// This process's resident memory, in bytes.
pub fn memory() -> u64 {
    number_after("/proc/self/status", "VmRSS:") * 1024
}

/// The most memory that was resident since the start or [`reset_peak_memory`], in bytes.
pub fn peak_memory() -> u64 {
    number_after("/proc/self/status", "VmHWM:") * 1024
}

/// Lowers [`peak_memory`] to what is resident now.
pub fn reset_peak_memory() {
    fs::write("/proc/self/clear_refs", "5").expect("/proc/self/clear_refs is writable");
}

/// The bytes that the loopback interface has carried, for every process that shares it.
///
/// Headers from IP upwards are counted, but only once for datagrams or segments that the kernel takes as one batch.
pub fn loopback_bytes() -> u64 {
    number_after("/proc/self/net/dev", "lo:")
}

/// The processor and its number of cores, for the line above a table.
pub fn machine() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{}, {cores} cores", model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()))
}

fn number_after(path: &str, label: &str) -> u64 {
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("cannot read {path}: {error}"));
    text.lines()
        .find_map(|line| line.trim_start().strip_prefix(label)?.split_whitespace().next()?.parse().ok())
        .unwrap_or_else(|| panic!("{path} has no number after {label:?}"))
}
