//! The bounds on agents' cards and directory entries, and on what a program can ask of the node's agents over RPC.

use std::time::Duration;

/// Characters in an agent's name. A card with more is refused.
pub const MAX_NAME: usize = 32;
/// Capabilities of one agent. A card with more is refused.
pub const MAX_CAPABILITIES: usize = 32;
/// Bytes in a capability, and in an external agent's id. A card or record with more is refused.
pub const MAX_LABEL: usize = 128;
/// Bytes that an external agent's protocol attaches to its listing. A record with more is refused.
pub const MAX_EXTERNAL_DETAIL: usize = 4 << 10;
/// Agents of one node that always fit in its pages, whatever their capabilities. Further ones are listed while there is room.
pub const LISTED_AGENTS: usize = 640;
/// Bytes that a hosted agent counts as on a page, beside its capabilities: a little more than its card and proof.
pub(crate) const HOSTED_BYTES: usize = 8800;

/// Wishes that `wish.start` has under way, or whose outcome is not yet fetched. One more is refused.
///
/// Each may hold a gift.
pub(super) const MAX_PENDING_WISHES: usize = 256;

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

/// How long a `wish.*` call waits for an event. A longer `wait` is cut to it.
pub const MAX_WISH_WAIT: Duration = Duration::from_secs(60);

/// How long a `molt.*` call waits for mail or a receipt. A longer `wait` is cut to it.
pub const MAX_MAIL_WAIT: Duration = Duration::from_secs(300);

/// How long the address that `mxp.attach` gives waits for its ticket. Then it is closed.
pub(super) const MXP_ATTACH_TIMEOUT: Duration = Duration::from_secs(10);

/// Connections to that address that have not shown the ticket. Past it, the oldest is evicted.
pub(super) const MAX_MXP_ATTACH_PENDING: usize = 16;

const _: () = {
    use animesh_mxp::limits as mxp;
    use animesh_overlay::limits as overlay;
    let heaviest = HOSTED_BYTES + MAX_CAPABILITIES * (MAX_LABEL + 2) + (3 + MAX_CAPABILITIES) * overlay::KEY_WEIGHT;
    assert!(overlay::MAX_PAGE_BYTES / heaviest * overlay::MAX_PAGES as usize >= LISTED_AGENTS);
    // Each wish has a circuit of its own, and an MXP registration becomes an entry in the directory.
    assert!(MAX_PENDING_WISHES <= overlay::MAX_CIRCUITS_PER_NODE);
    assert!(mxp::MAX_LABEL <= MAX_LABEL && mxp::MAX_CAPABILITIES == MAX_CAPABILITIES);
    assert!(2 * (2 * mxp::MAX_LABEL + mxp::MAX_DESCRIPTION) + 512 <= MAX_EXTERNAL_DETAIL);
    assert!(LISTED_AGENTS <= mxp::MAX_DISCOVERED && LISTED_AGENTS <= mxp::MAX_AGENTS);
    assert!(mxp::WINDOW * mxp::CHUNK <= overlay::WINDOW);
};
