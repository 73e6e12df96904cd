//! Substreams and file transfers, over a pipe in memory.

mod files;
mod substreams;
