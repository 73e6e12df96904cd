//! One node of any side, behind the few calls that a run makes.

use std::fmt;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh::workers::{self, Priority};
use animesh::{Config, Event, Hash, Node, PeerAddr, Transport};
use animesh_wire::Object;
use anyhow::{Result, bail, ensure};
use bench_rivals::{Gossipsub, Iroh, Validator};
use serde::{Deserialize, Serialize};

use crate::workload::{self, Checker};

/// How long a node may take to have the peers that it should.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// More peers than any run gives a node.
const MAX_PEERS: usize = 2000;

/// Is told the id of each object that a node has validated and admitted.
pub type Sink = Arc<dyn Fn(Hash) + Send + Sync>;

/// Whose nodes a run is made of.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Side {
    Animesh(Transport),
    /// With this mesh degree, or the default one.
    Gossipsub(Option<usize>),
    Iroh,
}

impl Side {
    pub const OURS: Self = Self::Animesh(Transport::Quic);
    pub const GOSSIPSUB: Self = Self::Gossipsub(None);
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::OURS => write!(f, "animesh"),
            Self::Animesh(transport) => write!(f, "animesh, {transport}"),
            Self::GOSSIPSUB => write!(f, "gossipsub"),
            Self::Gossipsub(Some(degree)) => write!(f, "gossipsub, degree {degree}"),
            Self::Iroh => write!(f, "iroh-gossip"),
        }
    }
}

pub enum Member {
    Animesh(Node),
    Gossipsub(Gossipsub, Arc<Checker>),
    Iroh(Iroh, Arc<Checker>),
}

/// The settings of a node of ours that listens on loopback and dials only whom it is told to.
pub fn config(transports: &[Transport]) -> Config {
    let mut config = Config::new(workload::network());
    config.listen = Some(transports.iter().map(|&by| PeerAddr::new((Ipv4Addr::LOCALHOST, 0).into(), by)).collect());
    config.chain = workload::chain_options();
    config.max_outbound = 0;
    config.max_inbound = MAX_PEERS;
    config
}

impl Member {
    pub async fn start(side: Side, sink: Sink) -> Result<Self> {
        Ok(match side {
            Side::Animesh(transport) => {
                let node = Node::start(config(&[transport])).await?;
                let mut events = node.events();
                tokio::spawn(async move {
                    while let Ok(event) = events.recv().await {
                        if let Event::Tx(id) | Event::Share(id) = event {
                            sink(id);
                        }
                    }
                });
                Self::Animesh(node)
            }
            Side::Gossipsub(degree) => {
                let checker = Arc::new(Checker::new()?);
                Self::Gossipsub(Gossipsub::start(degree, validator(checker.clone(), sink)).await?, checker)
            }
            Side::Iroh => {
                let checker = Arc::new(Checker::new()?);
                Self::Iroh(Iroh::start(validator(checker.clone(), sink)).await?, checker)
            }
        })
    }

    pub fn address(&self) -> String {
        match self {
            Self::Animesh(node) => node.listen_addrs()[0].to_string(),
            Self::Gossipsub(node, _) => node.address(),
            Self::Iroh(node, _) => node.address(),
        }
    }

    pub async fn dial(&self, address: &str) -> Result<()> {
        match self {
            Self::Animesh(node) => node.add_peer(address.parse()?),
            Self::Gossipsub(node, _) => node.dial(address)?,
            Self::Iroh(node, _) => node.dial(address).await?,
        }
        Ok(())
    }

    /// Waits until exactly `expected` peers are connected, or for iroh, which picks its own, until any is.
    pub async fn wait_for_peers(&self, expected: usize) -> Result<()> {
        let started = Instant::now();
        loop {
            let peers = match self {
                Self::Animesh(node) => node.status().peers,
                Self::Gossipsub(node, _) => node.peers().await?,
                Self::Iroh(node, _) => node.peers().min(1) * expected,
            };
            if peers == expected {
                return Ok(());
            }
            ensure!(started.elapsed() < CONNECT_TIMEOUT, "a node has {peers} peers instead of {expected}");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Validates `object` and sends it to the network.
    pub async fn publish(&self, object: Object) -> Result<()> {
        match (self, object) {
            (Self::Animesh(node), Object::Tx(tx)) => _ = node.submit_tx(tx).await?,
            (Self::Animesh(node), Object::Share(share)) => _ = node.submit_share(share).await?,
            (Self::Animesh(_), other) => bail!("{other:?} cannot be submitted"),
            (Self::Gossipsub(node, checker), object) => node.publish(&checked(checker, object).await?)?,
            (Self::Iroh(node, checker), object) => node.publish(checked(checker, object).await?).await?,
        }
        Ok(())
    }
}

async fn checked(checker: &Arc<Checker>, object: Object) -> Result<bytes::Bytes> {
    let (checker, cbor) = (checker.clone(), workload::cbor(&object));
    workers::run(Priority::Normal, move || checker.admit(object)).await?;
    Ok(cbor)
}

/// Validates on the threads that our own nodes use.
fn validator(checker: Arc<Checker>, sink: Sink) -> Validator {
    Arc::new(move |cbor, verdict| {
        let (checker, sink) = (checker.clone(), sink.clone());
        workers::spawn(Priority::Normal, move || {
            let admitted = checker.admit_bytes(&cbor);
            verdict(admitted.is_ok());
            if let Ok(id) = admitted {
                sink(id);
            }
        });
    })
}
