//! One node of any side, behind the few calls that a run makes.

use std::fmt;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh::topics::Topic;
use animesh::workers::{self, Priority};
use animesh::{Config, Endpoint, EndpointConfig, Event, Hash, NetworkId, Node, PeerAddr, Transport};
use animesh_wire::Object;
use anyhow::{Result, bail, ensure};
use bench_rivals::{Gossipsub, Iroh, TOPIC, Validator};
use serde::{Deserialize, Serialize};

use crate::workload::{self, Checker};

/// How long a node may take to have the peers that it should.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// More peers than any run gives a node.
const MAX_PEERS: usize = 2000;
/// More bytes a second than any run publishes.
const PUBLISHER_RATE: u64 = 4 << 30;

/// Is told the id of each object that a node has validated and admitted, or of each message that it has received.
pub type Sink = Arc<dyn Fn(Hash) + Send + Sync>;

/// Whose nodes a run is made of. The first three carry the chain's objects, and the others any bytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Side {
    Animesh(Transport),
    /// With this mesh degree, or the default one.
    Gossipsub(Option<usize>),
    Iroh,
    Endpoint {
        signed: bool,
    },
    SignedGossipsub,
    BareIroh,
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
            Self::Iroh | Self::BareIroh => write!(f, "iroh-gossip"),
            Self::Endpoint { signed: true } => write!(f, "animesh, signed"),
            Self::Endpoint { signed: false } => write!(f, "animesh, unsigned"),
            Self::SignedGossipsub => write!(f, "gossipsub, signed"),
        }
    }
}

pub enum Member {
    Animesh(Node),
    Gossipsub(Gossipsub, Arc<Checker>),
    Iroh(Iroh, Arc<Checker>),
    Endpoint(Endpoint, Topic),
    SignedGossipsub(Gossipsub),
    BareIroh(Iroh),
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
            Side::Endpoint { signed } => {
                let mut config = EndpointConfig::new(NetworkId::named("bench"));
                config.listen = Some(vec![PeerAddr::new((Ipv4Addr::LOCALHOST, 0).into(), Transport::Quic)]);
                config.discover = false;
                config.topic_limits.publisher_rate = PUBLISHER_RATE;
                let endpoint = Endpoint::start(config).await?;
                let topic = if signed { Topic::new(TOPIC) } else { Topic::unsigned(TOPIC) };
                let mut subscription = endpoint.topics().subscribe(&topic)?;
                tokio::spawn(async move {
                    while let Some(next) = subscription.recv().await {
                        match next {
                            Ok(message) => sink(workload::message_id(&message.data)),
                            Err(gap) => eprintln!("{side} reports a gap: {gap}"),
                        }
                    }
                });
                Self::Endpoint(endpoint, topic)
            }
            Side::SignedGossipsub => Self::SignedGossipsub(Gossipsub::start_signing(receiver(sink)).await?),
            Side::BareIroh => Self::BareIroh(Iroh::start(receiver(sink)).await?),
        })
    }

    pub fn address(&self) -> String {
        match self {
            Self::Animesh(node) => node.listen_addrs()[0].to_string(),
            Self::Endpoint(node, _) => node.listen_addrs()[0].to_string(),
            Self::Gossipsub(node, _) | Self::SignedGossipsub(node) => node.address(),
            Self::Iroh(node, _) | Self::BareIroh(node) => node.address(),
        }
    }

    pub async fn dial(&self, address: &str) -> Result<()> {
        match self {
            Self::Animesh(node) => node.add_peer(address.parse()?),
            Self::Endpoint(node, _) => node.add_peer(address.parse()?),
            Self::Gossipsub(node, _) | Self::SignedGossipsub(node) => node.dial(address)?,
            Self::Iroh(node, _) | Self::BareIroh(node) => node.dial(address).await?,
        }
        Ok(())
    }

    /// Waits until exactly `expected` peers are connected, or for iroh, which picks its own, until any is.
    pub async fn wait_for_peers(&self, expected: usize) -> Result<()> {
        let started = Instant::now();
        loop {
            let peers = match self {
                Self::Animesh(node) => node.status().peers,
                Self::Endpoint(node, _) => node.peers().len(),
                Self::Gossipsub(node, _) | Self::SignedGossipsub(node) => node.peers().await?.len(),
                Self::Iroh(node, _) | Self::BareIroh(node) => node.peers().min(1) * expected,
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
            (Self::Gossipsub(node, checker), object) => {
                node.publish(TOPIC, checked(checker, object).await?.to_vec())?
            }
            (Self::Iroh(node, checker), object) => node.publish(checked(checker, object).await?).await?,
            (_, other) => bail!("{other:?} cannot be submitted"),
        }
        Ok(())
    }

    /// Publishes `message` on the topic that every node follows.
    pub async fn send(&self, message: Vec<u8>) -> Result<()> {
        match self {
            Self::Endpoint(node, topic) => _ = node.topics().publish(topic, message).await?,
            Self::SignedGossipsub(node) => node.publish(TOPIC, message)?,
            Self::BareIroh(node) => node.publish(message.into()).await?,
            _ => bail!("this side carries only the chain's objects"),
        }
        Ok(())
    }
}

async fn checked(checker: &Arc<Checker>, object: Object) -> Result<bytes::Bytes> {
    let (checker, cbor) = (checker.clone(), workload::cbor(&object));
    workers::run(Priority::Normal, move || checker.admit(object)).await?;
    Ok(cbor)
}

/// Takes whatever the library hands over.
fn receiver(sink: Sink) -> Validator {
    Arc::new(move |message, _| sink(workload::message_id(&message)))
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
