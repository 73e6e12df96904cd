//! A gossipsub node, set up to be as fast as it can be while it validates before it forwards.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::StreamExt;
use libp2p::gossipsub::{
    Behaviour, Config, ConfigBuilder, Event, IdentTopic, MessageAcceptance, MessageAuthenticity, MessageId,
    ValidationMode,
};
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, PeerId, Swarm, SwarmBuilder};
use tokio::sync::{mpsc, oneshot};

use crate::{MAX_MESSAGE, Validator};

/// The length of Ethereum's message ids.
const ID_LEN: usize = 20;

/// A handle to a running swarm.
pub struct Gossipsub {
    address: Multiaddr,
    commands: mpsc::UnboundedSender<Command>,
}

enum Command {
    Dial(Multiaddr),
    Publish(Vec<u8>),
    Judge(MessageId, PeerId, bool),
    CountPeers(oneshot::Sender<usize>),
}

impl Gossipsub {
    /// Starts a node. Without a `degree`, its mesh is the default one.
    pub async fn start(degree: Option<usize>, validator: Validator) -> Result<Self> {
        let behaviour = Behaviour::new(MessageAuthenticity::Anonymous, config(degree)?).map_err(|why| anyhow!(why))?;
        let mut swarm = SwarmBuilder::with_new_identity()
            .with_tokio()
            .with_quic()
            .with_behaviour(|_| behaviour)?
            .with_swarm_config(|config| config.with_idle_connection_timeout(Duration::from_secs(3600)))
            .build();
        swarm.behaviour_mut().subscribe(&topic())?;
        swarm.listen_on("/ip4/127.0.0.1/udp/0/quic-v1".parse()?)?;
        let address = loop {
            if let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await {
                break address;
            }
        };
        let (commands, queue) = mpsc::unbounded_channel();
        tokio::spawn(drive(swarm, validator, commands.clone(), queue));
        Ok(Self { address, commands })
    }

    /// What another node dials.
    pub fn address(&self) -> String {
        self.address.to_string()
    }

    /// Starts to connect to another node.
    pub fn dial(&self, address: &str) -> Result<()> {
        self.tell(Command::Dial(address.parse()?))
    }

    /// Sends a message to the network.
    pub fn publish(&self, message: &[u8]) -> Result<()> {
        self.tell(Command::Publish(message.to_vec()))
    }

    /// The connected peers that have subscribed.
    pub async fn peers(&self) -> Result<usize> {
        let (reply, count) = oneshot::channel();
        self.tell(Command::CountPeers(reply))?;
        Ok(count.await?)
    }

    fn tell(&self, command: Command) -> Result<()> {
        self.commands.send(command).ok().context("the swarm has stopped")
    }
}

fn topic() -> IdentTopic {
    IdentTopic::new("t")
}

fn config(degree: Option<usize>) -> Result<Config> {
    let mut config = ConfigBuilder::default();
    config
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        // Every copy that arrives is hashed, so it gets the fastest sound hash and not the chain's SHA3.
        .message_id_fn(|message| MessageId::new(&blake3::hash(&message.data).as_bytes()[..ID_LEN]))
        .idontwant_on_publish(true)
        .max_transmit_size(MAX_MESSAGE)
        .heartbeat_initial_delay(Duration::from_millis(500));
    if let Some(degree) = degree {
        config
            .mesh_n_low(degree)
            .mesh_n(degree)
            .mesh_n_high(degree + 1)
            .mesh_outbound_min(0)
            .retain_scores(degree)
            .flood_publish(false);
    }
    Ok(config.build()?)
}

async fn drive(
    mut swarm: Swarm<Behaviour>,
    validator: Validator,
    commands: mpsc::UnboundedSender<Command>,
    mut queue: mpsc::UnboundedReceiver<Command>,
) {
    loop {
        tokio::select! {
            event = swarm.select_next_some() => {
                if let SwarmEvent::Behaviour(Event::Message { propagation_source, message_id, message }) = event {
                    let commands = commands.clone();
                    let verdict = move |valid| _ = commands.send(Command::Judge(message_id, propagation_source, valid));
                    validator(message.data.into(), Box::new(verdict));
                }
            }
            Some(command) = queue.recv() => obey(&mut swarm, command),
        }
    }
}

/// A dial or a publication that fails is reported here, and counted by the caller as a peer or deliveries missing.
fn obey(swarm: &mut Swarm<Behaviour>, command: Command) {
    match command {
        Command::Dial(address) => {
            if let Err(error) = swarm.dial(address) {
                eprintln!("gossipsub could not dial: {error}");
            }
        }
        Command::Publish(message) => {
            if let Err(error) = swarm.behaviour_mut().publish(topic(), message) {
                eprintln!("gossipsub could not publish: {error}");
            }
        }
        Command::Judge(id, source, valid) => {
            let acceptance = if valid { MessageAcceptance::Accept } else { MessageAcceptance::Ignore };
            swarm.behaviour_mut().report_message_validation_result(&id, &source, acceptance);
        }
        Command::CountPeers(reply) => {
            _ = reply.send(swarm.behaviour().all_peers().filter(|(_, topics)| !topics.is_empty()).count());
        }
    }
}
