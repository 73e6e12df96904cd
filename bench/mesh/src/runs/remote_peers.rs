//! Peers for a measured node, in another process so that they cost it nothing.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::child::{Child, Run};
use crate::member::{Member, Side};

/// Dials under way at once. More would only time out.
const DIALS_AT_ONCE: usize = 20;
/// How long the peers live once they are connected.
const LIFETIME: Duration = Duration::from_secs(40);

/// Nodes that each dial `address` and nothing else.
#[derive(Debug, Serialize, Deserialize)]
pub struct RemotePeers {
    side: Side,
    address: String,
    nodes: usize,
    objects: usize,
}

impl RemotePeers {
    /// Blocks until `nodes` peers are connected to `host`. The child's next line comes once each has had `objects`.
    pub fn join(side: Side, host: &Member, nodes: usize, objects: usize) -> Result<Child> {
        let mut child = Child::start(&Run::RemotePeers(Self { side, address: host.address(), nodes, objects }))?;
        child.line()?;
        Ok(child)
    }

    pub async fn perform(self) -> Result<()> {
        let (deliveries, mut members) = (Arc::new(Semaphore::new(0)), Vec::new());
        for n in 0..self.nodes {
            let deliveries = deliveries.clone();
            members.push(Member::start(self.side, Arc::new(move |_| deliveries.add_permits(1))).await?);
            members[n].dial(&self.address).await?;
            if let Some(earlier) = n.checked_sub(DIALS_AT_ONCE) {
                members[earlier].wait_for_peers(1).await?;
            }
        }
        for member in &members {
            member.wait_for_peers(1).await?;
        }
        println!("connected");
        let expected = u32::try_from(self.nodes * self.objects)?;
        let all = tokio::time::timeout(LIFETIME, deliveries.acquire_many(expected)).await;
        all.context("the peers did not get every object")??.forget();
        println!("served");
        tokio::time::sleep(LIFETIME).await;
        Ok(())
    }
}
