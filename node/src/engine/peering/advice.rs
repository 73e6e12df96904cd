//! What the log tells the operator of faults that a node cannot mend: no peers, a wrong clock, a network without UDP.
//!
//! Each is said when it begins or changes, and not again while it lasts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use animesh_chain::MAX_FUTURE_MS;
use animesh_guard::{Rate, TokenBucket};
use animesh_net::{Peer, UDP_BUFFER, udp_buffer};
use animesh_seeds::Now;
use animesh_wire::Transport;
use jiff::SignedDuration;
use tracing::{info, warn};

use crate::engine::Engine;

/// How long a node that wants peers goes without before it says why: long enough for a dial to time out.
const FIRST_COMPLAINT: Duration = Duration::from_secs(7);
/// How often it looks again. It repeats itself only if the reasons have changed.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
/// Looks at the peers' clocks. Each goes through all peers, and any PONG may prompt one.
const CLOCK_LOOKS: Rate = Rate::every(Duration::from_secs(5), 4);

/// What has been said.
#[derive(Default)]
pub(super) struct Advice {
    clock_looks: TokenBucket,
    /// How far the peers' clocks were ahead when we last warned of it, while that stands.
    clock_offset_ms: Option<i64>,
    udp_is_blocked: bool,
}

impl Advice {
    /// What is new about a clock that the peers' are `offset_ms` ahead of. It is wrong from where blocks are held
    /// back, which no delay on the way can feign, and right again only well within that.
    fn judge_clock(&mut self, offset_ms: i64) -> Option<Result<(), String>> {
        let error = offset_ms.unsigned_abs();
        if error < MAX_FUTURE_MS / 2 {
            return self.clock_offset_ms.take().map(|_| Ok(()));
        }
        let is_known = self.clock_offset_ms.is_some_and(|said| said.abs_diff(offset_ms) <= MAX_FUTURE_MS);
        if error <= MAX_FUTURE_MS || is_known {
            return None;
        }
        self.clock_offset_ms = Some(offset_ms);
        let error = SignedDuration::from_mins((error.saturating_add(30_000) / 60_000) as i64);
        Some(Err(match offset_ms > 0 {
            true => format!("{error:#} behind its peers', so it holds new blocks back"),
            false => format!("{error:#} ahead of its peers', so they hold back the blocks that it mines"),
        }))
    }
}

impl Engine {
    pub(super) fn advise_on_clock(&self) {
        if self.peering.advice.lock().clock_looks.take(CLOCK_LOOKS, 1, Instant::now()).is_err() {
            return;
        }
        let Some(offset_ms) = self.clock_offset_ms() else { return };
        match self.peering.advice.lock().judge_clock(offset_ms) {
            None => {}
            Some(Ok(())) => info!("this node's clock agrees with its peers' again"),
            Some(Err(fault)) => warn!(
                "this node's clock is {fault}; turn on time synchronisation where the time is wrong, as with \
                 `timedatectl set-ntp true`"
            ),
        }
    }

    /// How far the peers' clocks are ahead of ours, by their median.
    pub(in crate::engine) fn clock_offset_ms(&self) -> Option<i64> {
        let links = self.links.read();
        let open = links.values().filter(|link| !link.peer.is_closed());
        let mut offsets: Vec<_> = open.filter_map(|link| link.peer.clock_offset_ms()).collect();
        let middle = offsets.len() / 2;
        (!offsets.is_empty()).then(|| *offsets.select_nth_unstable(middle).1)
    }

    /// A dial that had QUIC among its addresses has ended at `peer`.
    pub(super) fn advise_on_udp(&self, peer: &Peer) {
        let is_blocked = !self.links.read().values().any(|link| link.peer.transport() == Transport::Quic);
        if !std::mem::replace(&mut self.peering.advice.lock().udp_is_blocked, is_blocked) && is_blocked {
            info!(
                "{} answered over {} and not over QUIC, so UDP may be blocked; the node works without it, but a lost \
                 packet then delays all that follows, and no hole can be punched",
                peer.socket().ip(),
                peer.transport(),
            );
        }
    }

    pub(super) fn advise_on_buffers(&self) {
        let is_exposed = self.net.listen_addrs().iter().any(|addr| addr.ip().is_some_and(|ip| !ip.is_loopback()));
        if let Some(granted) = udp_buffer().ok().filter(|&granted| is_exposed && granted < UDP_BUFFER) {
            info!(
                "the system grants UDP buffers of {} KiB, and QUIC is slower with under {} KiB; on Linux, raise \
                 net.core.rmem_max and net.core.wmem_max as `animesh doctor` shows",
                granted >> 10,
                UDP_BUFFER >> 10,
            );
        }
    }

    pub(super) async fn complain_when_alone(self: Arc<Self>) {
        let was_given_addresses = !self.peering.sources.is_empty() || !self.config.peers.is_empty();
        if !was_given_addresses && self.peering.manager.read(|manager| manager.counts().known) == 0 {
            return;
        }
        tokio::time::sleep(FIRST_COMPLAINT).await;
        let mut said = None;
        loop {
            let mut reasons = self.peering.manager.read(|manager| manager.why_no_peers(Now::system()));
            reasons.iter_mut().for_each(|reasons| reasons.sort());
            if let Some(reasons) = reasons.as_ref().filter(|_| reasons != said) {
                warn!("this node has no peers: {}", reasons.join("; "));
            }
            said = reasons;
            tokio::time::sleep(COMPLAINT_INTERVAL).await;
        }
    }
}

#[test]
fn a_wrong_clock_is_named_once_for_each_change() {
    let mut advice = Advice::default();
    let mut judge = |offset_ms| advice.judge_clock(offset_ms);
    assert_eq!([0, 59_000, -60_000].map(&mut judge), [None, None, None]);
    assert!(judge(7_199_900).unwrap().unwrap_err().starts_with("2h behind"));
    assert_eq!([7_200_100, 40_000].map(&mut judge), [None, None]);
    assert!(judge(-100_000).unwrap().unwrap_err().starts_with("2m ahead"));
    assert!([i64::MIN, i64::MAX].map(&mut judge).iter().all(|said| matches!(said, Some(Err(_)))));
    assert_eq!([900, 900].map(&mut judge), [Some(Ok(())), None]);
}
