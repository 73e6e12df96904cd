//! What a program can ask of the node's agents over RPC.

use std::time::Duration;

/// Wishes that `wish.start` has under way, or whose outcome is not yet fetched. One more is refused.
///
/// Each may hold a gift.
pub(super) const MAX_ERRANDS: usize = 256;

/// Keys without cards that one agent trusts for Wish. One more is refused.
///
/// So their file stays within what is read.
pub(super) const MAX_BARE_KEYS: usize = 200;

/// Rendezvous servers that one agent registers at. More are refused.
///
/// Each takes two sockets.
pub(super) const MAX_RENDEZVOUS: usize = 8;

/// Any time among the options of asking or serving a wish. A longer one is refused.
///
/// It is the longest that a task can be announced to take.
pub(super) const MAX_WISH_TIME: Duration = Duration::from_secs(65_535);

/// How long a `wish.*` call waits for news. A longer `wait` is cut to it.
pub const MAX_WISH_WAIT: Duration = Duration::from_secs(60);

/// How long a `molt.*` call waits for mail or a receipt. A longer `wait` is cut to it.
pub const MAX_MAIL_WAIT: Duration = Duration::from_secs(300);

/// How long the address that `mxp.attach` gives waits for its ticket. Then it is closed.
pub(super) const MXP_DOOR_TIME: Duration = Duration::from_secs(10);

/// Connections to that address that have not shown the ticket. Another displaces the oldest.
pub(super) const MXP_DOOR_SEATS: usize = 16;

const _: () = {
    use animesh_mxp::limits as mxp;
    use animesh_overlay::limits as mesh;
    // Each wish has a circuit of its own, and an MXP registration becomes a guest in the directory.
    assert!(MAX_ERRANDS <= mesh::MAX_CIRCUITS_PER_NODE);
    assert!(mxp::MAX_LABEL <= mesh::MAX_LABEL && mxp::MAX_CAPABILITIES == mesh::MAX_CAPABILITIES);
    assert!(2 * (2 * mxp::MAX_LABEL + mxp::MAX_DESCRIPTION) + 512 <= mesh::MAX_GUEST_DETAIL);
    assert!(mesh::LISTED_AGENTS <= mxp::MAX_DISCOVERED && mesh::LISTED_AGENTS <= mxp::MAX_AGENTS);
    assert!(mxp::WINDOW * mxp::CHUNK <= mesh::WINDOW);
};
