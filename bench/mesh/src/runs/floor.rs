//! What a delivery would cost if the network were free.

use anyhow::Result;
use bench_common::thread_cpu_time;
use serde::{Deserialize, Serialize};

use crate::workload::{self, Checker, Objects, SENDERS};

/// One copy's decoding and admission to a mempool, on one thread.
#[derive(Debug, Serialize, Deserialize)]
pub struct Floor(pub Objects);

impl Floor {
    /// CPU seconds for each object.
    pub fn perform(self) -> Result<f64> {
        let count = self.0.deliveries() / 5;
        let objects: Vec<_> = workload::make(self.0, count)?.iter().map(workload::cbor).collect();
        let checker = Checker::new()?;
        let admit = |objects: &[bytes::Bytes]| objects.iter().try_for_each(|cbor| checker.admit_bytes(cbor).map(drop));
        admit(&objects[..SENDERS])?;
        let before = thread_cpu_time();
        admit(&objects[SENDERS..])?;
        Ok((thread_cpu_time() - before).as_secs_f64() / count as f64)
    }
}
