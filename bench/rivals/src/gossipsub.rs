//! A gossipsub node, set up to be as fast as it can be while it validates before it forwards: by a [`Validator`], or
//! by its own signatures.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::StreamExt;
use libp2p::gossipsub::{
    AllowAllSubscriptionFilter, ConfigBuilder, Event, IdentTopic, IdentityTransform, MessageAcceptance,
    MessageAuthenticity, MessageId, ValidationMode,
};
use libp2p::identity::Keypair;
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, PeerId, Swarm, SwarmBuilder};
use tokio::sync::{mpsc, oneshot};

use crate::{MAX_MESSAGE, TOPIC, Validator, Verdict};

/// The length of Ethereum's message ids.
const ID_LEN: usize = 20;
/// Longer than any run. By default a relay drops what has waited for a second, as part of a large burst does.
const QUEUE_TIME: Duration = Duration::from_secs(60);
/// Messages that may wait for one peer: more than are ever outstanding.
const QUEUE_LEN: usize = 1 << 16;

/// By default a peer may follow only 100 topics.
type Behaviour = libp2p::gossipsub::Behaviour<IdentityTransform, AllowAllSubscriptionFilter>;

/// A handle to a running swarm.
pub struct Gossipsub {
    address: Multiaddr,
    commands: mpsc::UnboundedSender<Command>,
}

enum Command {
    Dial(Multiaddr),
    Subscribe(IdentTopic),
    Publish(IdentTopic, Vec<u8>),
    Judge(MessageId, PeerId, bool),
    CountTopics(oneshot::Sender<Vec<usize>>),
}

impl Gossipsub {
    /// Starts a node whose messages are unsigned. Without a `degree`, its mesh is the default one.
    pub async fn start(degree: Option<usize>, validator: Validator) -> Result<Self> {
        Self::listen(Keypair::generate_ed25519(), MessageAuthenticity::Anonymous, anonymous(degree), validator).await
    }

    /// Starts a node that signs with Ed25519, and forwards what is well signed without waiting for a verdict.
    pub async fn start_signing(validator: Validator) -> Result<Self> {
        let key = Keypair::generate_ed25519();
        Self::listen(key.clone(), MessageAuthenticity::Signed(key), signing(), validator).await
    }

    async fn listen(
        key: Keypair,
        authenticity: MessageAuthenticity,
        mut config: ConfigBuilder,
        validator: Validator,
    ) -> Result<Self> {
        let config = config
            .idontwant_on_publish(true)
            .max_transmit_size(MAX_MESSAGE)
            .heartbeat_initial_delay(Duration::from_millis(500))
            .build()?;
        let awaits_verdicts = config.validate_messages();
        let behaviour = Behaviour::new(authenticity, config).map_err(|why| anyhow!(why))?;
        let mut swarm = SwarmBuilder::with_existing_identity(key)
            .with_tokio()
            .with_quic()
            .with_behaviour(|_| behaviour)?
            .with_swarm_config(|config| config.with_idle_connection_timeout(Duration::from_secs(3600)))
            .build();
        swarm.behaviour_mut().subscribe(&IdentTopic::new(TOPIC))?;
        swarm.listen_on("/ip4/127.0.0.1/udp/0/quic-v1".parse()?)?;
        let address = loop {
            if let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await {
                break address;
            }
        };
        let (commands, queue) = mpsc::unbounded_channel();
        tokio::spawn(drive(swarm, validator, awaits_verdicts.then(|| commands.clone()), queue));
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

    /// Follows one more topic.
    pub fn subscribe(&self, topic: &str) -> Result<()> {
        self.tell(Command::Subscribe(IdentTopic::new(topic)))
    }

    /// Sends a message to the network.
    pub fn publish(&self, topic: &str, message: Vec<u8>) -> Result<()> {
        self.tell(Command::Publish(IdentTopic::new(topic), message))
    }

    /// How many topics each peer follows, of the connected peers that follow any.
    pub async fn peers(&self) -> Result<Vec<usize>> {
        let (reply, counts) = oneshot::channel();
        self.tell(Command::CountTopics(reply))?;
        Ok(counts.await?)
    }

    fn tell(&self, command: Command) -> Result<()> {
        self.commands.send(command).ok().context("the swarm has stopped")
    }
}

fn signing() -> ConfigBuilder {
    let mut config = ConfigBuilder::default();
    config
        .validation_mode(ValidationMode::Strict)
        // What the default id is made of, without the cost of writing it in base 58.
        .message_id_fn(|message| {
            let mut id = message.source.map(PeerId::to_bytes).unwrap_or_default();
            id.extend(message.sequence_number.unwrap_or_default().to_be_bytes());
            MessageId(id)
        })
        .publish_queue_duration(QUEUE_TIME)
        .forward_queue_duration(QUEUE_TIME)
        .connection_handler_queue_len(QUEUE_LEN)
        .max_control_message_size(MAX_MESSAGE);
    config
}

fn anonymous(degree: Option<usize>) -> ConfigBuilder {
    let mut config = ConfigBuilder::default();
    config
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        // Every copy that arrives is hashed, so it gets the fastest sound hash and not the chain's SHA3.
        .message_id_fn(|message| MessageId::new(&blake3::hash(&message.data).as_bytes()[..ID_LEN]));
    if let Some(degree) = degree {
        config
            .mesh_n_low(degree)
            .mesh_n(degree)
            .mesh_n_high(degree + 1)
            .mesh_outbound_min(0)
            .retain_scores(degree)
            .flood_publish(false);
    }
    config
}

async fn drive(
    mut swarm: Swarm<Behaviour>,
    validator: Validator,
    verdicts: Option<mpsc::UnboundedSender<Command>>,
    mut queue: mpsc::UnboundedReceiver<Command>,
) {
    loop {
        tokio::select! {
            event = swarm.select_next_some() => {
                if let SwarmEvent::Behaviour(Event::Message { propagation_source, message_id, message }) = event {
                    let verdict: Verdict = match verdicts.clone() {
                        Some(to) => Box::new(move |valid| _ = to.send(Command::Judge(message_id, propagation_source, valid))),
                        None => Box::new(drop),
                    };
                    validator(message.data.into(), verdict);
                }
            }
            Some(command) = queue.recv() => obey(&mut swarm, command),
        }
    }
}

/// A command that fails is reported here, and counted by the caller as a peer or deliveries missing.
fn obey(swarm: &mut Swarm<Behaviour>, command: Command) {
    match command {
        Command::Dial(address) => {
            if let Err(error) = swarm.dial(address) {
                eprintln!("gossipsub could not dial: {error}");
            }
        }
        Command::Subscribe(topic) => {
            if let Err(error) = swarm.behaviour_mut().subscribe(&topic) {
                eprintln!("gossipsub could not subscribe: {error}");
            }
        }
        Command::Publish(topic, message) => {
            if let Err(error) = swarm.behaviour_mut().publish(topic, message) {
                eprintln!("gossipsub could not publish: {error}");
            }
        }
        Command::Judge(id, source, valid) => {
            let acceptance = if valid { MessageAcceptance::Accept } else { MessageAcceptance::Ignore };
            swarm.behaviour_mut().report_message_validation_result(&id, &source, acceptance);
        }
        Command::CountTopics(reply) => {
            let counts = swarm.behaviour().all_peers().map(|(_, topics)| topics.len());
            _ = reply.send(counts.filter(|&count| count > 0).collect());
        }
    }
}
