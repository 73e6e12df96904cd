//! The checks that need other machines: seeds, peers, reachability and the clock.

use std::sync::Arc;
use std::time::Duration;

use animesh::data_dir::DataDir;
use animesh::{Config, PeerAddr, Reachability, SecretKey, SeedSource, Status};
use animesh_net::{CloseReason, Handler, Net, NetConfig, Peer};
use animesh_seeds::FetchOptions;
use animesh_wire::{Bye, ByeCode, Head, Message};
use futures_util::future::join_all;

use super::finding::{Check, Finding};
use crate::cli::addresses::is_loopback;
use crate::cli::failure::Result;
use crate::cli::output::{count, span};

const SEEDS: Check = Check("seeds");
const PEERS: Check = Check("peers");
const CHAIN: Check = Check("chain");
const REACHABILITY: Check = Check("reachability");

/// Addresses that are dialled from each seed source.
const DIALS_PER_SOURCE: usize = 4;
/// How long a peer gets to send its first PING, which tells its time.
const FIRST_PING: Duration = Duration::from_secs(3);
const NO_ANSWER: &str =
    "Check the address, that the node there runs this network, and that UDP gets through; or use TCP.";

pub async fn check(config: &Config, running: Option<&Status>) -> Result<Vec<Finding>> {
    let (mut findings, seeds) = read_seeds(config).await?;
    let offset_ms = match running {
        Some(status) => {
            findings.push(match &status.why_no_peers {
                Some(why) => {
                    PEERS.warn(format_args!("none: {}", why.replace('\n', "; ")), "Give --peer or --seeds that answer.")
                }
                None => PEERS.ok(format_args!("{} connected", status.peers)),
            });
            findings.extend([chain(status), reachability(status)]);
            status.clock_offset_ms
        }
        None => {
            let offset_ms = handshake_all(config, [config.peers.clone(), seeds].concat(), &mut findings).await?;
            findings.push(REACHABILITY.skipped("only a running node can be dialled back; start it, and ask again"));
            offset_ms
        }
    };
    findings.push(clock(offset_ms));
    Ok(findings)
}

/// Reads every source at once, and keeps the first few addresses of each.
async fn read_seeds(config: &Config) -> Result<(Vec<Finding>, Vec<PeerAddr>)> {
    let of_network = config.network.seeds.iter().map(|source| source.parse());
    let sources: Vec<SeedSource> = config.seeds.iter().cloned().map(Ok).chain(of_network).collect::<Result<_, _>>()?;
    let options = FetchOptions {
        chain_id: Some(config.network.chain_id),
        keys: config.seeds_keys.clone(),
        name_server: config.dns_server,
        ..FetchOptions::default()
    };
    let (mut findings, mut addresses) = (Vec::new(), Vec::new());
    for (source, read) in sources.iter().zip(join_all(sources.iter().map(|source| source.fetch(&options))).await) {
        findings.push(match read {
            Err(error) => SEEDS.fail(error, "Correct that source, or leave it out."),
            Ok(seeds) if seeds.is_empty() => {
                SEEDS.warn(format_args!("{source} is empty"), "Add a node's address to it.")
            }
            Ok(seeds) => {
                addresses.extend(seeds.iter().take(DIALS_PER_SOURCE).map(|seed| seed.addr.clone()));
                SEEDS.ok(format_args!("{source} gives {}", count(seeds.len(), "seed")))
            }
        });
    }
    if sources.is_empty() {
        findings.push(SEEDS.skipped("no --seeds were given"));
    }
    Ok((findings, addresses))
}

/// Dials `addresses` as the node would, and gives the median of how far their clocks are ahead.
async fn handshake_all(config: &Config, addresses: Vec<PeerAddr>, findings: &mut Vec<Finding>) -> Result<Option<i64>> {
    if addresses.is_empty() {
        findings.push(match config.seeds.is_empty() && config.network.seeds.is_empty() {
            true => PEERS.skipped("no node is running, and there is no --peer or seed to dial"),
            false => PEERS.fail("the seeds give no address to dial", "Give --peer or --seeds that answer."),
        });
        return Ok(None);
    }
    let network = &config.network;
    // A private network lets in only the node's own key.
    let key = match config.data_dir.as_deref().map(DataDir::key_of).transpose()?.flatten() {
        Some(key) => key,
        None => SecretKey::generate(*network.sig_algs.last().expect("a network allows an algorithm"))?,
    };
    let genesis = network.genesis();
    let mut settings = NetConfig::new(Arc::new(key), network.chain_id, genesis.hash());
    settings.sig_algs = network.sig_algs.clone();
    let net = Net::bind(settings)?;
    net.serve(Arc::new(Probe(Head { height: genesis.height, hash: genesis.hash() })));

    let dials = join_all(addresses.iter().map(|address| net.dial(vec![address.clone()]))).await;
    let told_the_time = async {
        while dials.iter().flatten().any(|peer| peer.clock_offset_ms().is_none() && !peer.is_closed()) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let _ = tokio::time::timeout(FIRST_PING, told_the_time).await;
    let some_answer = dials.iter().any(Result::is_ok);
    let mut offsets = Vec::new();
    for (address, dialled) in addresses.into_iter().zip(dials) {
        findings.push(match dialled {
            Ok(peer) => {
                offsets.extend(peer.clock_offset_ms());
                PEERS.ok(format_args!("{} answers, as {}", address.pinned(None), peer.info().node_id.short()))
            }
            Err(error) if some_answer => PEERS.warn(error, NO_ANSWER),
            Err(error) => PEERS.fail(error, NO_ANSWER),
        });
    }
    net.shutdown(Bye::new(ByeCode::NORMAL, "only a check")).await;
    offsets.sort_unstable();
    Ok(offsets.get(offsets.len() / 2).copied())
}

fn chain(status: &Status) -> Finding {
    match &status.why_not_ready {
        None if !status.has_chain => CHAIN.skipped("this node is ready, and has no chain (--no-chain)"),
        None => CHAIN.ok(format_args!("ready, at block {}", status.head.height)),
        Some(why) if why.starts_with("syncing") => {
            CHAIN.warn(why, "Wait for it; `animesh status` shows the time left.")
        }
        Some(why) => CHAIN.fail(why, "Until that is mended, the node does not follow its network."),
    }
}

fn reachability(status: &Status) -> Finding {
    match status.nat.reachability {
        _ if status.listen.iter().all(is_loopback) => REACHABILITY.ok("it listens on loopback, for this machine alone"),
        Reachability::Dialable => REACHABILITY.ok("peers have dialled it back"),
        Reachability::Unknown => REACHABILITY.skipped("no peer has tried to dial it back yet"),
        Reachability::Undialable => REACHABILITY.warn(
            "peers cannot dial it; it is still a full peer, through the connections that it makes",
            "Open its ports in the firewall, and forward them on the router or run it with --port-mapping.",
        ),
    }
}

/// `offset_ms` is how far the peers' clocks are ahead of ours.
fn clock(offset_ms: Option<i64>) -> Finding {
    const SET_IT: &str =
        "Turn on time synchronisation, as with `timedatectl set-ntp true`. Beyond a minute, blocks are held back.";
    let check = Check("clock");
    let Some(offset_ms) = offset_ms else { return check.skipped("there is no peer to compare it with") };
    let error = Duration::from_millis(offset_ms.unsigned_abs());
    let found = format!("{} {} the peers' clocks", span(error), if offset_ms > 0 { "behind" } else { "ahead of" });
    match error.as_secs() {
        0..10 => check.ok(found),
        10..60 => check.warn(found, SET_IT),
        60.. => check.fail(found, SET_IT),
    }
}

/// A node that has nothing and wants nothing.
struct Probe(Head);

impl Handler for Probe {
    fn head(&self) -> Head {
        self.0
    }

    fn connected(&self, _: Peer) {}
    fn message(&self, _: &Peer, _: Message) {}
    fn disconnected(&self, _: &Peer, _: CloseReason) {}
}

#[test]
fn a_clock_that_would_hold_blocks_back_fails() {
    use crate::cli::doctor::finding::Verdict;
    let judged = |offset_ms| (clock(Some(offset_ms)).status, clock(Some(offset_ms)).found);
    assert!(judged(-900) == (Verdict::Ok, "900 ms ahead of the peers' clocks".into()));
    assert!(judged(30_000) == (Verdict::Warn, "30 s behind the peers' clocks".into()));
    assert!(judged(i64::MIN).0 == Verdict::Fail);
}
