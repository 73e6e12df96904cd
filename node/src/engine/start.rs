//! Starting a node. Whatever can refuse is tried before anything is written.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZero;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use animesh_chain::Chain;
use animesh_gossip::Gossip;
use animesh_guard::Driven;
use animesh_handshake::SecretKey;
use animesh_net::{Net, NetConfig};
use animesh_sync::{Locator, Syncer};
use animesh_wire::{Features, PeerAddr, SigAlg, Topic, Transport};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::blobs::Blobs;
use super::nat::Traversal;
use super::peering::Peering;
use super::router::Router;
use super::{AGENT, Engine, descriptors, meshing};
use crate::agents::moltcomm::Molt;
use crate::agents::roster::Roster;
use crate::agents::wish::Wishes;
use crate::agents::{Agents, Listeners};
use crate::data_dir::DataDir;
use crate::{Config, Error, rpc};

/// Reads the data directory as a start does, and writes nothing. For `animesh doctor`.
pub fn check_files(config: &Config) -> Result<(), Error> {
    let Some(path) = &config.data_dir else { return Ok(()) };
    let dir = DataDir::claim(path)?;
    dir.check_network(&config.network)?;
    identity(config, Some(&dir))?;
    animesh_seeds::Saved::load(path)?;
    Blobs::load(config, Some(&dir))?;
    dir.read_token()?;
    Agents::check(config, &Roster::open(Some(path))?)?;
    if crate::data_dir::files::exists(&dir.store_path())? {
        Chain::open_read_only(dir.store_path(), config.network.clone(), config.chain.clone())?;
    }
    Ok(())
}

/// Starts a node, and says where its RPC is.
pub(crate) async fn start(mut config: Config) -> Result<(Arc<Engine>, Option<String>), Error> {
    let mut dir = config.data_dir.as_deref().map(DataDir::claim).transpose()?;
    if let Some(dir) = &dir {
        dir.check_network(&config.network)?;
    }
    let (key, key_is_new) = identity(&config, dir.as_ref())?;
    let net = Net::bind(net_config(&config, &key))?;
    let server = rpc::Server::bind(config.rpc)?;
    let listeners = Listeners::bind(&config.services)?;
    let roster = Arc::new(Roster::open(config.data_dir.as_deref())?);
    descriptors::fit_inbound(&mut config);
    let peering = Peering::new(&config, &key, dir.as_ref()).await?;
    let blobs = Blobs::load(&config, dir.as_ref())?;
    let held_token = dir.as_ref().map(DataDir::read_token).transpose()?.flatten();
    let token = held_token.clone().unwrap_or_else(|| hex::encode(rand::random::<[u8; 32]>()));
    Agents::check(&config, &roster)?;

    // The chain is the last that can refuse. Once it is open, writing begins.
    let (network, options) = (config.network.clone(), config.chain.clone());
    let chain = Arc::new(match &mut dir {
        None => Chain::in_memory(network, options)?,
        Some(dir) => {
            let chain = dir.open_chain(network, options)?;
            if key_is_new {
                dir.write_key(&key)?;
            }
            if held_token.is_none() {
                dir.write_token(&token)?;
            }
            animesh_seeds::Saved::set_aside_damaged_book(dir.path())?;
            chain
        }
    });
    blobs.store.tidy()?;

    let rpc_url = server.as_ref().map(rpc::Server::url);
    if let Some(dir) = &dir {
        dir.advertise(rpc_url.as_deref())?;
    }
    let (locator, now) = (Locator::read(&chain), Instant::now());
    let engine = Arc::new_cyclic(|engine| Engine {
        gossip: Driven::new(Gossip::new(animesh_gossip::Config::default(), rand::random(), now), Gossip::poll_timeout),
        syncer: Driven::new(
            Syncer::new(config.network.clone(), chain.clone(), locator, rand::random()),
            Syncer::poll_timeout,
        ),
        peering,
        nat: Traversal::new(&config, net.listen_addrs()),
        blobs,
        agents: {
            let mesh = meshing::mesh(&config, &key, engine.clone());
            Agents {
                molt: Molt::new(&key, mesh.clone(), roster.clone()),
                mxp: OnceLock::new(),
                wish: Wishes::new(roster.clone()),
                mesh,
                roster,
            }
        },
        services: listeners.addrs.clone(),
        meters: Default::default(),
        links: Default::default(),
        importing: Default::default(),
        mining: Default::default(),
        mining_many: Default::default(),
        outside_work: Default::default(),
        journal: Default::default(),
        readers: Default::default(),
        events: OnceLock::new(),
        runtime: Handle::current(),
        started: now,
        stopping: watch::Sender::new(false),
        failure: OnceLock::new(),
        gone: watch::Sender::new(()),
        data_dir: dir,
        config,
        key,
        chain,
        net,
    });
    tokio::spawn(engine.clone().wind_down());
    // What the user submitted before a restart is in the pool before anyone can ask about it.
    engine.blocking(Engine::offer_local_again).await.inspect_err(|_| engine.stop())?;

    Agents::start(&engine, listeners).inspect_err(|_| engine.stop())?;
    engine.net.serve(Arc::new(Router(Arc::downgrade(&engine), engine.meters.received.clone())));
    engine.start_gossip();
    engine.start_sync();
    engine.start_peering();
    engine.start_nat();
    engine.spawn(engine.clone().fetch_blobs());
    engine.spawn(engine.clone().keep_house());
    if engine.config.mine {
        engine.spawn(engine.clone().mine_steadily());
    }
    if let Some(server) = server {
        server.serve(&engine, &token, engine.config.rpc_hosts.clone());
    }
    Ok((engine, rpc_url))
}

/// The stored key or a fresh one, and whether it is fresh.
fn identity(config: &Config, dir: Option<&DataDir>) -> Result<(Arc<SecretKey>, bool), Error> {
    let allowed = &config.network.sig_algs;
    if let Some(dir) = dir
        && let Some(key) = dir.read_key()?
    {
        return match config.sig_alg {
            Some(wanted) if wanted != key.alg() => {
                Err(Error::OtherAlgorithm { path: dir.path().into(), held: key.alg(), wanted })
            }
            _ => Ok((Arc::new(key), false)),
        };
    }
    let preferred = [SigAlg::ML_DSA_65, SigAlg::DILITHIUM3].into_iter().find(|alg| allowed.contains(alg));
    let alg = config.sig_alg.or(preferred).unwrap_or(SigAlg::SPHINCS);
    let key = SecretKey::generate(alg).ok().filter(|_| allowed.contains(&alg));
    Ok((Arc::new(key.ok_or(Error::AlgorithmNotAllowed(alg))?), true))
}

fn net_config(config: &Config, key: &Arc<SecretKey>) -> NetConfig {
    let defaults_on = |ip: IpAddr| {
        [Transport::Quic, Transport::Tcp, Transport::Ws]
            .map(|transport| PeerAddr::new(SocketAddr::new(ip, transport.default_port()), transport))
            .to_vec()
    };
    let mut net = NetConfig::new(key.clone(), config.network.chain_id, config.network.genesis().hash());
    net.sig_algs = config.network.sig_algs.clone();
    net.features = net.features | Features::MESH | Features::DISCOVERY | Features::BLOBS | Features::AGENTS;
    net.topics.extend(Topic::OF_AGENTS);
    net.agent = AGENT.to_owned();
    (net.listen, net.listen_if_possible) = match &config.listen {
        Some(listen) => (listen.clone(), Vec::new()),
        None => (defaults_on(Ipv4Addr::UNSPECIFIED.into()), defaults_on(Ipv6Addr::UNSPECIFIED.into())),
    };
    net.spare_sockets = descriptors::for_strangers();
    net.buckets = config.peer_buckets;
    net.upload_cap = config.upload_limit.and_then(NonZero::new);
    net.download_cap = config.download_limit.and_then(NonZero::new);
    net
}
