//! Finding and keeping peers, on real sockets.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use animesh::{Amount, Config, Node, PeerAddr, SeedSource, Transport};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::harness::{config, config_in, connect, node, reaches, start, transfer, until, within};

fn seeded(mut config: Config, addrs: impl IntoIterator<Item = PeerAddr>) -> Config {
    config.seeds = vec![SeedSource::Addrs(addrs.into_iter().collect())];
    config
}

fn addr_of(node: &Node) -> PeerAddr {
    node.listen_addrs()[0].clone().pinned(None)
}

async fn meets(node: &Node, other: &Node) {
    until(node, "a peer", |node| node.peers().iter().any(|peer| peer.node_id == other.id())).await;
}

/// Waits for something that no event announces.
async fn eventually(what: &str, holds: impl Fn() -> bool) {
    within(what, async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

fn book_has(dir: &Path, node: &Node) -> bool {
    std::fs::read_to_string(dir.join("peers.json")).is_ok_and(|book| book.contains(&node.id().to_string()))
}

/// A UDP relay for one client, which holds each datagram back, and can be cut without either side being told.
struct Relay {
    addr: PeerAddr,
    is_cut: Arc<AtomicBool>,
}

impl Relay {
    async fn to(target: &Node, delay: Duration) -> Self {
        let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
        let (server, is_cut) = (addr_of(target).socket().unwrap(), Arc::new(AtomicBool::new(false)));
        let relay = Self { addr: PeerAddr::new(socket.local_addr().unwrap(), Transport::Quic), is_cut: is_cut.clone() };
        let ((hold, mut held), sender) = (mpsc::unbounded_channel::<(Instant, Vec<u8>, SocketAddr)>(), socket.clone());
        tokio::spawn(async move {
            while let Some((due, datagram, to)) = held.recv().await {
                tokio::time::sleep_until(due.into()).await;
                _ = sender.send_to(&datagram, to).await;
            }
        });
        tokio::spawn(async move {
            let (mut buffer, mut client) = (vec![0; 65536], None);
            while let Ok((length, from)) = socket.recv_from(&mut buffer).await {
                let to = if from == server { client } else { (*client.get_or_insert(from) == from).then_some(server) };
                if let Some(to) = to.filter(|_| !is_cut.load(Ordering::Relaxed)) {
                    _ = hold.send((Instant::now() + delay, buffer[..length].to_vec(), to));
                }
            }
        });
        relay
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_block_is_synced_within_twelve_round_trips() {
    // So long that the work between the round trips hardly counts, even on a busy machine.
    const ROUND_TRIP: Duration = Duration::from_millis(500);
    let seed = node().await;
    seed.submit_tx(transfer(0, 0, Amount::ANM)).await.unwrap();
    let head = seed.mine(1).await.unwrap();
    // A seed that has a full answer to give, which must not hold the block up.
    let mut known = Vec::new();
    for _ in 0..16 {
        known.push(node().await);
        connect(known.last().unwrap(), &seed).await;
    }
    let relay = Relay::to(&seed, ROUND_TRIP / 2).await;
    // Only the seed is allowed, or its peers, which are no distance away, would serve the block.
    let mut config = seeded(config(), [relay.addr]);
    config.allow = vec![seed.id()];

    let started = Instant::now();
    let joiner = start(config).await;
    reaches(&joiner, &head).await;
    let round_trips = started.elapsed().div_duration_f64(ROUND_TRIP);
    println!("from start to the first synced block: {round_trips:.1} round trips");
    assert!((3.0..=12.0).contains(&round_trips), "{round_trips:.1} round trips");
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_meet_through_a_seed_beside_a_dead_one_and_stay_together_without_it() {
    let (seed, dead) = (node().await, UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let seeds = [PeerAddr::new(dead.local_addr().unwrap(), Transport::Quic), addr_of(&seed)];
    let mut nodes = Vec::new();
    for _ in 0..4 {
        nodes.push(start(seeded(config(), seeds.clone())).await);
    }
    for node in &nodes {
        until(node, "every other node", |node| node.peers().len() == 4).await;
    }
    seed.shutdown().await.unwrap();
    let head = nodes[0].mine(1).await.unwrap();
    for node in &nodes {
        reaches(node, &head).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crashed_node_finds_its_way_back_with_its_seed_dead() {
    let (dir, after_crash, seed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap(), node().await);
    // Without seeds of its own it dials nobody but the seed, so it is the crashed node that must find it.
    let other = node().await;
    connect(&other, &seed).await;
    let seeds = [addr_of(&seed)];
    let first = start(seeded(config_in(dir.path()), seeds.clone())).await;
    meets(&first, &other).await;
    eventually("the book on disk", || book_has(dir.path(), &other)).await;
    std::fs::copy(dir.path().join("peers.json"), after_crash.path().join("peers.json")).unwrap();
    seed.shutdown().await.unwrap();
    first.shutdown().await.unwrap();

    meets(&start(seeded(config_in(after_crash.path()), seeds)).await, &other).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_guest_gets_into_the_book_and_a_damaged_book_is_set_aside() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("peers.json"), "{\"version\":1,\"ke").unwrap();
    let (host, guest) = (start(config_in(dir.path())).await, node().await);
    assert!(dir.path().join("peers.json.damaged").exists());
    connect(&guest, &host).await;
    eventually("the book on disk", || book_has(dir.path(), &guest)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_that_dial_each_other_at_once_keep_one_connection() {
    let (a, b) = (node().await, node().await);
    // The delay makes sure that both dials are under way before either ends.
    for (from, to) in [(&a, &b), (&b, &a)] {
        from.add_peer(Relay::to(to, Duration::from_millis(30)).await.addr);
    }
    let (lower, higher) = if a.id() < b.id() { (&a, &b) } else { (&b, &a) };
    let directions = |node: &Node| (node.status().peers, Vec::from_iter(node.peers().iter().map(|peer| peer.inbound)));
    eventually("the lower id's dial alone", || {
        directions(lower) == (1, vec![false]) && directions(higher) == (1, vec![true])
    })
    .await;
    reaches(&b, &a.mine(1).await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restarted_node_is_served_while_its_old_connection_looks_alive() {
    for host_dials in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let (host, guest) = (node().await, start(config_in(dir.path())).await);
        let (from, to) = if host_dials { (&host, &guest) } else { (&guest, &host) };
        let relay = Relay::to(to, Duration::ZERO).await;
        from.add_peer(relay.addr.clone());
        meets(&host, &guest).await;
        relay.is_cut.store(true, Ordering::Relaxed);
        guest.shutdown().await.unwrap();
        let head = host.mine(1).await.unwrap();
        assert_eq!(host.peers().len(), 1, "the host has not noticed");

        let (guest, mut events) = (start(config_in(dir.path())).await, host.events());
        connect(&guest, &host).await;
        reaches(&guest, &head).await;
        within("the dead connection to go", async {
            while events.recv().await != Ok(animesh::Event::Disconnected(guest.id())) {}
        })
        .await;
        assert_eq!(Vec::from_iter(host.peers().into_iter().map(|peer| peer.addr.pinned(None))), [addr_of(&guest)]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_named_peer_is_dialled_again_by_name_when_it_comes_back() {
    let (dir, keeper) = (tempfile::tempdir().unwrap(), node().await);
    let kept = start(config_in(dir.path())).await;
    let addr = addr_of(&kept);
    keeper.add_peer(format!("/dns4/localhost/udp/{}/quic-v1", addr.port).parse().unwrap());
    meets(&keeper, &kept).await;
    kept.shutdown().await.unwrap();
    until(&keeper, "the peer to go", |node| node.peers().is_empty()).await;

    let mut config = config_in(dir.path());
    config.listen = Some(vec![addr]);
    meets(&start(config).await, &keeper).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_without_peers_says_what_each_address_answered() {
    let (mut private, mut foreign) = (config(), config());
    private.allow = vec![animesh::NodeId([1; 32])];
    foreign.network.chain_id = 7;
    let (private, foreign, lonely) = (start(private).await, start(foreign).await, node().await);
    for (other, answer) in [(&private, "allow list"), (&foreign, "BYE 402"), (&lonely, "this node itself")] {
        lonely.add_peer(addr_of(other));
        let says_so = |why: String| why.contains(&addr_of(other).to_string()) && why.contains(answer);
        eventually(answer, || lonely.status().why_no_peers.is_some_and(says_so)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_seed_file_stops_the_start_and_leaves_no_chain_behind() {
    let dir = tempfile::tempdir().unwrap();
    let (list, data) = (dir.path().join("seeds.txt"), dir.path().join("data"));
    std::fs::write(&list, "# seeds\n127.0.0.1;30334\n").unwrap();
    let mut config = config_in(&data);
    config.seeds = vec![SeedSource::File(list)];
    let error = Node::start(config).await.err().unwrap().to_string();
    assert!(error.contains("seeds.txt, line 2") && error.contains("127.0.0.1;30334"), "{error}");
    assert_eq!(std::fs::read_dir(&data).map_or(0, Iterator::count), 0);
}
