//! A node as an operator runs it, with a data directory, three listeners, the RPC and peers, and nothing to do.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use animesh::{ChainOptions, Node, RpcListen, Transport};
use anyhow::Result;
use bench_common::{cpu_time, memory};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::RemotePeers;
use crate::member::{self, Member, Side};

const SETTLING: Duration = Duration::from_secs(1);
const WATCHED: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize, Deserialize)]
pub struct Idle {
    pub peers: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct IdleOutcome {
    pub seconds_to_listen: f64,
    /// Of the whole process.
    pub memory: u64,
    pub share_of_a_core: f64,
}

impl Idle {
    pub async fn perform(self) -> Result<IdleOutcome> {
        let directory = tempfile::tempdir()?;
        let mut config = member::config(&[Transport::Quic, Transport::Tcp, Transport::Ws]);
        config.chain = ChainOptions::default();
        config.data_dir = Some(directory.path().join("node"));
        config.rpc = RpcListen::At((Ipv4Addr::LOCALHOST, 0).into());

        let started = Instant::now();
        let node = Member::Animesh(Node::start(config).await?);
        let seconds_to_listen = started.elapsed().as_secs_f64();
        let _peers = RemotePeers::join(Side::OURS, &node, self.peers, 0)?;
        sleep(SETTLING).await;
        let cpu_before = cpu_time();
        sleep(WATCHED).await;
        let share_of_a_core = (cpu_time() - cpu_before).div_duration_f64(WATCHED);
        Ok(IdleOutcome { seconds_to_listen, memory: memory(), share_of_a_core })
    }
}
