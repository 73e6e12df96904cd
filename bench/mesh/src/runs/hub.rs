//! One node, alone in its process, with many peers that have no other.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bench_common::{cpu_time, memory};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::RemotePeers;
use crate::member::{Member, Side};
use crate::workload::{self, Objects, SENDERS};

/// Long enough for subscriptions, grafts and the search for the path's MTU to end.
const SETTLING: Duration = Duration::from_secs(2);
/// Slow enough that a thousand peers on the same cores keep up.
const INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, Serialize, Deserialize)]
pub struct Hub {
    pub side: Side,
    pub peers: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HubOutcome {
    pub memory_per_idle_peer: f64,
    pub cpu_seconds_per_delivery: f64,
}

impl Hub {
    pub async fn perform(self) -> Result<HubOutcome> {
        let transfers = workload::make(Objects::Transfers, 0)?;
        let hub = Member::start(self.side, Arc::new(drop)).await?;
        let memory_before = memory();
        let mut remote = RemotePeers::join(self.side, &hub, self.peers, SENDERS)?;
        sleep(SETTLING).await;
        hub.wait_for_peers(self.peers).await?;
        let memory_per_idle_peer = memory().saturating_sub(memory_before) as f64 / self.peers as f64;

        let cpu_before = cpu_time();
        for transfer in transfers {
            hub.publish(transfer).await?;
            sleep(INTERVAL).await;
        }
        remote.line()?;
        let cpu_seconds_per_delivery = (cpu_time() - cpu_before).as_secs_f64() / (self.peers * SENDERS) as f64;
        Ok(HubOutcome { memory_per_idle_peer, cpu_seconds_per_delivery })
    }
}
