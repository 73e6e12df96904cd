//! Streams through relays that come and go.

use std::io::ErrorKind;
use std::time::Duration;

use animesh_overlay::protocol::{MXP, WISH};
use animesh_overlay::{Relaying, Stream};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::entries::*;
use crate::network::*;

pub const MIB: usize = 1 << 20;
/// Two ways from node 0 to node 3.
pub const DIAMOND: &[(usize, usize)] = &[(0, 1), (1, 3), (0, 2), (2, 3)];

/// A circuit from the first node, which is unlisted, to the last.
pub async fn ends(network: &Network) -> (Stream, Stream) {
    let (near, far) = (&network.nodes[0], network.nodes.last().unwrap());
    let mut incoming = far.listen(WISH).unwrap();
    far.publish("secret-name");
    network.lists(0, None, 1).await;
    let opened = within(near.connect(far.node_id(), WISH)).await.unwrap();
    let accepted = incoming.accept().await.unwrap();
    assert_eq!((opened.remote_id(), accepted.remote_id()), (far.node_id(), near.node_id()));
    (opened, accepted)
}

/// Sends random bytes, calls `midway` once a part of them has arrived, and checks that all do.
pub async fn transfer(mut from: Stream, mut to: Stream, size: usize, midway: impl FnOnce()) {
    let mut data = vec![0; size];
    StdRng::seed_from_u64(1).fill_bytes(&mut data);
    let copy = data.clone();
    tokio::spawn(async move { from.write_all(&copy).await.unwrap() });
    let mut arrived = vec![0; size / 4];
    within(to.read_exact(&mut arrived)).await.unwrap();
    midway();
    within(to.read_to_end(&mut arrived)).await.unwrap();
    assert!(arrived == data, "{} of {size} bytes arrived, or other bytes", arrived.len());
}

pub fn busy_relay(network: &Network) -> usize {
    (1..3).max_by_key(|&relay| network.nodes[relay].stats().relayed_bytes).unwrap()
}

#[tokio::test(start_paused = true)]
async fn relays_see_neither_content_nor_names_and_keep_nothing_afterwards() {
    let network = Network::new(4, &[(0, 1), (1, 2), (2, 3)]);
    let (mut near, mut far) = ends(&network).await;
    near.write_all(b"for secret-name: the content").await.unwrap();
    near.shutdown().await.unwrap();
    let mut text = String::new();
    far.read_to_string(&mut text).await.unwrap();
    assert_eq!(text, "for secret-name: the content");
    transfer(far, near, 3 * MIB, || {}).await;

    tokio::time::sleep(Duration::from_secs(1)).await;
    assert!(network.nodes.iter().all(|node| (node.stats().paths, node.stats().queued_bytes) == (0, 0)));
    let wires = network.wires.lock().unwrap();
    let circuit_traffic = wires.sent.iter().filter(|(_, sent)| sent.id.0 >= 100).map(|(_, sent)| sent.payload.bytes());
    let small: Vec<_> = circuit_traffic.filter(|bytes| bytes.len() < 8000).collect();
    assert!(small.len() > 20 && wires.penalties.is_empty());
    assert!(!small.iter().any(|bytes| bytes.windows(7).any(|part| part == b"secret-" || part == b"content")));
}

#[tokio::test(start_paused = true)]
async fn a_stream_survives_a_relay_that_leaves_or_freezes_whichever_end_sends() {
    for (freezes, opener_sends) in [(false, false), (false, true), (true, false), (true, true)] {
        let network = Network::new(4, DIAMOND);
        let (near, far) = ends(&network).await;
        let (from, to) = if opener_sends { (near, far) } else { (far, near) };
        transfer(from, to, 4 * MIB, || match (freezes, busy_relay(&network)) {
            (true, relay) => _ = network.wires.lock().unwrap().frozen.insert(relay),
            (false, relay) => [0, 3].into_iter().for_each(|end| network.cut(end, relay)),
        })
        .await;
        assert!((1..3).all(|relay| network.nodes[relay].stats().relayed_bytes > MIB as u64 / 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_circuit_moves_to_a_direct_link() {
    let network = Network::new(3, &[(0, 1), (1, 2)]);
    let (near, far) = ends(&network).await;
    transfer(near, far, 8 * MIB, || network.link(0, 2)).await;
    assert!(network.nodes[1].stats().relayed_bytes < 4 * MIB as u64);
}

#[tokio::test(start_paused = true)]
async fn a_cap_on_relaying_holds() {
    let network = Network::relaying(3, &[(0, 1), (1, 2)], Relaying::Capped(100_000.try_into().unwrap()));
    let ((near, far), start) = (ends(&network).await, tokio::time::Instant::now());
    transfer(near, far, 2_000_000, || {}).await;
    assert!((19..24).contains(&start.elapsed().as_secs()), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_reached_or_is_lost_is_an_error_and_not_an_end() {
    let network = Network::relaying(3, &[(0, 1), (1, 2)], Relaying::Never);
    network.nodes[2].publish("far");
    network.lists(0, None, 1).await;
    let open = async |to: usize| network.nodes[0].connect(network.nodes[to].node_id(), MXP).await;
    assert_eq!(open(2).await.unwrap_err().kind(), ErrorKind::HostUnreachable);
    assert_eq!(open(1).await.unwrap_err().kind(), ErrorKind::Unsupported);

    let _incoming = network.nodes[1].listen(MXP).unwrap();
    let mut circuit = open(1).await.unwrap();
    network.cut(0, 1);
    assert_eq!(within(circuit.read_u8()).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[tokio::test(start_paused = true)]
async fn a_long_path_gets_a_wide_window_each_way_unless_a_relay_or_an_end_lacks_it() {
    const ROUND_TRIP: Duration = Duration::from_millis(120);
    for (narrow, is_upload) in [(None, true), (None, false), (Some(2), true), (Some(2), false), (Some(3), true)] {
        let network = Network::new(4, &[(0, 1), (1, 2), (2, 3)]);
        network.wires.lock().unwrap().narrow.extend(narrow);
        network.wires.lock().unwrap().delay = ROUND_TRIP / 6;
        let ((near, far), start) = (ends(&network).await, tokio::time::Instant::now());
        let (from, to) = if is_upload { (near, far) } else { (far, near) };
        transfer(from, to, 48 * MIB, || {}).await;
        let round_trips = start.elapsed().div_duration_f64(ROUND_TRIP);
        assert!(if narrow.is_some() { round_trips > 47.0 } else { round_trips < 26.0 }, "{narrow:?}: {round_trips}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wide_circuit_moves_to_a_narrow_relay_and_loses_nothing() {
    let network = Network::new(4, DIAMOND);
    network.wires.lock().unwrap().delay = Duration::from_millis(25);
    let (near, far) = ends(&network).await;
    let cut = || {
        network.wires.lock().unwrap().narrow.extend([1, 2]);
        network.cut(0, busy_relay(&network));
    };
    transfer(near, far, 32 * MIB, cut).await;
}
