//! Bounds the connections that have not proved themselves yet.
//!
//! A newcomer is never refused: when there is no room, the oldest gives way.

use std::net::IpAddr;
use std::sync::Arc;

use crate::room::{Part, Room};

/// The seats of one port. Clones share them.
#[derive(Clone)]
pub struct PendingLimiter(pub(crate) Arc<Room>);

impl PendingLimiter {
    /// `seats` in all, of which one [`address_block`](crate::address_block) may have `per_address`.
    pub fn new(seats: usize, per_address: usize) -> Self {
        Self(Room::new(seats, per_address))
    }

    /// Seats a newcomer. If its address has its share, that address's oldest gives way; if all are taken, the oldest.
    pub fn enter(&self, ip: IpAddr) -> Permit {
        let part = self.0.part(Some(ip));
        part.resize(1);
        Permit(part)
    }

    /// Whether a newcomer from `ip` would push nobody out.
    pub fn has_room(&self, ip: IpAddr) -> bool {
        self.0.fits(ip, 1)
    }

    /// The seats that are taken.
    pub fn taken(&self) -> usize {
        self.0.held()
    }

    /// Pushes everyone out.
    pub fn clear(&self) {
        self.0.evict_oldest(usize::MAX);
    }
}

/// One connection's seat. Dropping it frees it.
pub struct Permit(Part);

impl Permit {
    /// Runs `work`, or drops it and gives `None` once the seat is lost.
    pub async fn hold<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.0.hold(work).await
    }

    /// Frees the seat of one who has proved itself. Work under [`Permit::hold`] goes on, and can no longer be pushed out.
    pub fn leave(&self) {
        self.0.resize(0);
    }

    /// Frees the seat and takes one in `next`, as a newcomer would. With a lobby for each stage of proof, a crowd
    /// pushes out only those who have got as far as it has.
    pub fn move_to(&self, next: &PendingLimiter) {
        self.0.move_to(&next.0, 1);
    }

    /// Counts it as the newest, for a connection that is in use.
    pub fn renew(&self) {
        self.0.renew();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn enter<const N: usize>(lobby: &PendingLimiter, ips: [&str; N]) -> [Permit; N] {
        ips.map(|ip| lobby.enter(ip.parse().unwrap()))
    }

    #[test]
    fn an_address_pushes_out_only_its_own() {
        let lobby = PendingLimiter::new(3, 2);
        let seats = enter(&lobby, ["192.0.2.1", "2001:db8::1", "2001:db8::2", "2001:db8::3"]);
        assert_eq!(seats.each_ref().map(|seat| seat.0.is_lost()), [false, true, false, false]);
        drop(seats);
        assert_eq!(lobby.taken(), 0);
    }

    #[test]
    fn a_crowd_does_not_reach_those_who_have_moved_on() {
        let (silent, greeted) = (PendingLimiter::new(1, 1), PendingLimiter::new(1, 1));
        let [first] = enter(&silent, ["::1"]);
        first.move_to(&greeted);
        let [late, second] = enter(&silent, ["::1"; 2]);
        late.move_to(&greeted);
        assert!(!first.0.is_lost() && late.0.is_lost());
        second.move_to(&greeted);
        assert!(first.0.is_lost() && (silent.taken(), greeted.taken()) == (0, 1));
    }

    #[tokio::test]
    async fn on_loopback_the_oldest_gives_way_unless_it_has_left_or_is_in_use() {
        let lobby = PendingLimiter::new(3, 1);
        let [proved, busy, idle] = enter(&lobby, ["::1"; 3]);
        assert!(!lobby.has_room([127, 0, 0, 1].into()));
        proved.leave();
        busy.renew();
        let _newcomers = enter(&lobby, ["::1"; 2]);
        assert_eq!(idle.hold(std::future::pending::<()>()).await, None);
        assert_eq!(busy.hold(async {}).await, Some(()));
        lobby.clear();
        assert_eq!([proved.hold(async {}).await, busy.hold(async {}).await], [Some(()), None]);
    }
}
