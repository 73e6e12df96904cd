//! What the log tells the operator of faults that a node cannot fix: no peers, a wrong clock, a network without UDP.
//!
//! Each is said when it begins or changes, and not again while it lasts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_guard::{Driven, Now, Rate, TokenBucket};
use animesh_net::{Peer, UDP_BUFFER, udp_buffer};
use animesh_seeds::PeerManager;
use animesh_wire::{PeerAddr, Transport};
use jiff::SignedDuration;
use tracing::{info, warn};

use crate::connections::Connections;

/// How long a node that wants peers goes without before it says why: long enough for a dial to time out.
const FIRST_WARNING: Duration = Duration::from_secs(7);
/// How often it looks again. It repeats itself only if the reasons have changed.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// Checks of the peers' clocks. Each goes through all peers, and any PONG may prompt one.
const CLOCK_CHECKS: Rate = Rate::every(Duration::from_secs(5), 4);
/// A clock is wrong from this offset, which no delay on the way can feign, and right again below half of it.
const MAX_CLOCK_OFFSET_MS: u64 = 60_000;

/// What has been logged.
#[derive(Default)]
pub(super) struct Diagnostics {
    clock_checks: TokenBucket,
    /// How far the peers' clocks were ahead when we last warned of it, while that stands.
    clock_offset_ms: Option<i64>,
    udp_is_blocked: bool,
}

impl Diagnostics {
    /// What is new about a clock that the peers' are `offset_ms` ahead of.
    fn judge_clock(&mut self, offset_ms: i64) -> Option<Result<(), String>> {
        let error = offset_ms.unsigned_abs();
        if error < MAX_CLOCK_OFFSET_MS / 2 {
            return self.clock_offset_ms.take().map(|_| Ok(()));
        }
        let is_known = self.clock_offset_ms.is_some_and(|said| said.abs_diff(offset_ms) <= MAX_CLOCK_OFFSET_MS);
        if error <= MAX_CLOCK_OFFSET_MS || is_known {
            return None;
        }
        self.clock_offset_ms = Some(offset_ms);
        let error = SignedDuration::from_mins((error.saturating_add(30_000) / 60_000) as i64);
        Some(Err(match offset_ms > 0 {
            true => format!("{error:#} behind its peers', so it holds back what they send as dated in the future"),
            false => format!("{error:#} ahead of its peers', so they hold back what it sends as dated in the future"),
        }))
    }

    pub(super) fn check_clock(&mut self, connections: &Connections) {
        if self.clock_checks.take(CLOCK_CHECKS, 1, Instant::now()).is_err() {
            return;
        }
        match connections.clock_offset_ms().and_then(|offset_ms| self.judge_clock(offset_ms)) {
            None => {}
            Some(Ok(())) => info!("this node's clock agrees with its peers' again"),
            Some(Err(fault)) => warn!(
                "this node's clock is {fault}; turn on time synchronisation where the time is wrong, as with \
                 `timedatectl set-ntp true`"
            ),
        }
    }

    /// A dial that had QUIC among its addresses has ended at `peer`.
    pub(super) fn check_udp(&mut self, peer: &Peer, connections: &Connections) {
        let is_quic = |peer: &Peer| peer.transport() == Transport::Quic;
        let is_blocked = !is_quic(peer) && !connections.all().iter().any(is_quic);
        if !std::mem::replace(&mut self.udp_is_blocked, is_blocked) && is_blocked {
            info!(
                "{} answered over {} and not over QUIC, so UDP may be blocked; the node works without it, but a lost \
                 packet then delays all that follows, and no hole can be punched",
                peer.socket().ip(),
                peer.transport(),
            );
        }
    }
}

pub(super) fn check_udp_buffers(listen: &[PeerAddr]) {
    let is_exposed = listen.iter().any(|addr| addr.ip().is_some_and(|ip| !ip.is_loopback()));
    if let Some(granted) = udp_buffer().ok().filter(|&granted| is_exposed && granted < UDP_BUFFER) {
        info!(
            "the system grants UDP buffers of {} KiB, and QUIC is slower with under {} KiB; on Linux, raise \
             net.core.rmem_max and net.core.wmem_max to {UDP_BUFFER}",
            granted >> 10,
            UDP_BUFFER >> 10,
        );
    }
}

pub(super) async fn warn_without_peers(manager: Arc<Driven<PeerManager>>) {
    tokio::time::sleep(FIRST_WARNING).await;
    let mut said = None;
    loop {
        let mut reasons = manager.read(|manager| manager.why_no_peers(Now::system()));
        reasons.iter_mut().for_each(|reasons| reasons.sort());
        if let Some(reasons) = reasons.as_ref().filter(|_| reasons != said) {
            warn!("this node has no peers: {}", reasons.join("; "));
        }
        said = reasons;
        tokio::time::sleep(WARNING_INTERVAL).await;
    }
}

#[test]
fn a_wrong_clock_is_named_once_for_each_change() {
    let mut diagnostics = Diagnostics::default();
    let mut judge = |offset_ms| diagnostics.judge_clock(offset_ms);
    assert_eq!([0, 59_000, -60_000].map(&mut judge), [None, None, None]);
    assert!(judge(7_199_900).unwrap().unwrap_err().starts_with("2h behind"));
    assert_eq!([7_200_100, 40_000].map(&mut judge), [None, None]);
    assert!(judge(-100_000).unwrap().unwrap_err().starts_with("2m ahead"));
    assert!([i64::MIN, i64::MAX].map(&mut judge).iter().all(|said| matches!(said, Some(Err(_)))));
    assert_eq!([900, 900].map(&mut judge), [Some(Ok(())), None]);
}
