//! Every bound of the directory and of circuits that a peer or a user can meet.

use std::time::Duration;

use animesh_guard::Rate;
use animesh_wire::limits::MAX_DIRECTORY_RECORD;

/// Addresses in a record. One with more is refused.
pub const MAX_ADDRS: usize = 8;

/// Directory pages of one node. What does not fit is not listed.
pub const MAX_PAGES: u8 = 128;
/// Bytes of entries on one of our pages. The next entry starts another.
///
/// A change sends its whole page again, so pages are small.
pub const PAGE_BYTES: usize = 48 << 10;
/// The same once all pages are in use, with the index of the entries' keys.
pub const MAX_PAGE_BYTES: usize = 84 << 10;
/// Bytes that each key of an entry counts as, for its place in the index.
pub const KEY_WEIGHT: usize = 64;
/// Entries on a page. One with more is refused.
///
/// Each may cost a signature check.
pub const MAX_PAGE_ENTRIES: usize = 128;
/// Named topics that a node lists, and so the most that its operator can allow it.
pub const MAX_LISTED_TOPICS: usize = 4096;
/// Bytes of one node's records in a directory. Further ones are left out.
///
/// All that a node of ours can publish fits.
pub const MAX_ORIGIN_BYTES: usize = 12 << 20;
/// Bytes of records in a directory. Past it, the oldest of the peer that sent the most is evicted.
pub const MAX_DIRECTORY_BYTES: usize = 16 << 20;
/// How long a record is valid. Then its entries are no longer listed.
pub const RECORD_TTL: Duration = Duration::from_secs(30 * 60);
/// How far ahead of our clock a record may be dated. A later one is ignored.
pub const CLOCK_SLACK: Duration = Duration::from_secs(10 * 60);
/// Pages of one origin that are taken. Further ones wait.
///
/// It keeps up with a node that adds agents without a pause. Only a page that has arrived counts, or a liar's
/// announcements would keep the true ones out.
pub const ORIGIN_RATE: Rate = Rate::per_second(10, 128);
/// Pages that are asked of one peer, and answers to FINDs that are taken from it, each. Pages wait; answers are dropped.
pub const RECORD_RATE: Rate = Rate::per_second(20, 2048);
/// Pages that one peer may ask for. Further requests are ignored.
///
/// It is twice what a node of ours asks, so that delay on the way does not matter.
pub const SERVE_RATE: Rate = Rate::per_second(40, 4096);
/// Pages that are announced and not yet fetched. Past it, only a peer within its reserve adds any.
pub const MAX_WANTED: usize = 8192;
/// Those that one peer was the first to announce. Its further announcements are ignored.
pub const MAX_WANTED_PER_PEER: usize = 2048;
/// Those that each peer may have, whatever the others have.
pub const RESERVED_WANTED: usize = 128;
/// How long a peer has to deliver a page, beside a round trip. Then the next announcer is asked.
pub const WANT_TIMEOUT: Duration = Duration::from_secs(3);
/// Pages and requests for them that wait for one peer's credit, and as many FINDs and answers. More are dropped.
pub const MAX_DIRECTORY_QUEUE: usize = 256;

/// FINDs that one peer may start or pass on. Further ones are dropped.
///
/// Each reaches the whole network.
pub const FIND_RATE: Rate = Rate::per_second(10, 100);
/// FINDs that this node starts. Past it, a search is answered from the directory alone.
pub const OWN_FIND_RATE: Rate = Rate::per_second(2, 20);
/// How long a FIND is remembered. A later answer is dropped.
pub const FIND_TTL: Duration = Duration::from_secs(30);
/// FINDs that are remembered. The oldest is forgotten early.
pub const MAX_FINDS: usize = 8192;
/// Answers that are passed back for one FIND. Further ones are dropped.
pub const MAX_ANSWERS: u8 = 128;
/// How long the sender of a FIND waits for answers.
///
/// That is a round trip across some ten slow links.
pub const FIND_WAIT: Duration = Duration::from_secs(2);

/// Hops in a path, and the reach of a FIND. A longer path is refused.
pub const MAX_HOPS: u8 = 16;
/// Nodes that the search for one path may visit. Then it is refused.
pub const SEARCH_BUDGET: u8 = 64;
/// How long the next hop has to answer an OPEN, beside three round trips. Then another is tried.
pub const HOP_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the search for a path may take. Then it is refused.
pub const SEARCH_TIMEOUT: Duration = Duration::from_secs(10);
/// Paths that one peer may open through or to us. Further ones are refused.
pub const OPEN_RATE: Rate = Rate::per_second(200, 1000);
/// Circuits that we open to one node. Further ones wait.
///
/// It stays within [`OPEN_RATE`], past which a node would seem to be unreachable.
pub const OWN_OPEN_RATE: Rate = Rate::per_second(200, 900);
/// Paths at this node. Past it, only a peer within its reserve opens any.
pub const MAX_PATHS: usize = 8192;
/// Those that one peer has opened. Further ones are refused.
pub const MAX_PATHS_PER_PEER: usize = 1024;
/// Those that each peer may open, whatever the others have.
pub const RESERVED_PATHS: usize = 32;
/// How long a path may carry nothing. Then it is ended.
///
/// A circuit's ends speak every few seconds.
pub const PATH_IDLE: Duration = Duration::from_secs(60);

/// Bytes that a cell counts as beside its own, in each of the bounds on waiting cells.
pub const CELL_OVERHEAD: usize = 256;
/// Bytes that one end of a circuit has sent and the other has not consumed. More ends the circuit.
///
/// That is 50 Mbit/s at a round trip of 160 ms.
pub const WINDOW: usize = 1 << 20;
/// The same where both ends and every relay of the path have agreed on it.
///
/// That is 200 Mbit/s at a round trip of 150 ms.
pub const WIDE_WINDOW: usize = 4 << 20;
/// Bytes that all circuits of a node hold beyond their narrow windows. From half of it, no wide window is offered or
/// used. Past it, a circuit that would hold more changes to a new path, with a narrow window.
pub const MAX_WIDE_BYTES: usize = 64 << 20;
/// Bytes that wait at a hop in one direction of a path. More ends the path.
///
/// No honest end sends that much.
pub const MAX_PATH_QUEUE: usize = 1280 << 10;
/// The same for a path with wide windows.
pub const MAX_WIDE_PATH_QUEUE: usize = 4352 << 10;
/// Bytes of one peer's cells that wait here. Past it, that peer is given credit only once a second.
///
/// That is backpressure, hop by hop. With no credit at all, whoever stalls two paths would stall a whole link behind them.
pub const BACKPRESSURE_FROM: usize = 5 << 20;
/// The same bytes. Past it, each path of that peer whose next cell cannot leave at once is ended.
pub const MAX_BACKLOG: usize = 16 << 20;
/// Bytes of cells that wait here in all. Past it, each relayed path whose next cell cannot leave at once is ended.
pub const MAX_RELAY_QUEUE: usize = 64 << 20;
/// How long a path's cells may wait without one of them moving. Then it is ended.
pub const MAX_STALL: Duration = Duration::from_secs(10);
/// Overlay messages that a peer may send without credit. Then BYE 440.
pub const MAX_OVERSPENT: u32 = 16;

/// Characters in a protocol name. A longer one is refused.
pub const MAX_PROTOCOL_NAME: usize = 128;
/// Protocols that one node listens on. A further `listen` fails.
pub const MAX_LISTENERS: usize = 256;
/// How long `connect` on a custom protocol goes on looking for a path. Then it fails.
///
/// That covers a first connection and the arrival of the other node's record.
pub const ROUTE_WAIT: Duration = Duration::from_secs(10);
/// Circuits that other nodes have open to this one. Past it, the newest of the peer that carries the most is evicted.
///
/// Each holds up to a [`WINDOW`] in each direction.
pub const MAX_INCOMING_CIRCUITS: usize = 512;
/// Those of one remote node. Further ones are refused.
pub const MAX_CIRCUITS_PER_NODE: usize = 256;
/// Circuits that we are opening to one node at a time. Further ones wait.
///
/// A burst of ours would otherwise displace its own handshakes at the other end.
pub const MAX_OPENING_PER_NODE: usize = 32;
/// Handshakes of incoming paths at one time. Past it, the oldest of the peer that carries the most is evicted.
pub const MAX_PENDING_HANDSHAKES: usize = 256;
/// How long a circuit's initiator waits for the answer to a probe, and up to five times that later. Then it takes another path.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a circuit may be without a path. Then it fails.
pub const RESUME_TIMEOUT: Duration = Duration::from_secs(60);
/// How long the other end may consume nothing of a circuit that our end has dropped. Then the rest is thrown away.
pub const LINGER: Duration = Duration::from_secs(60);

const _: () = {
    // Bytes of a record beside its entries: a SPHINCS+ signature, which is the longest, the key, and the addresses.
    const MAX_ENVELOPE: usize = 12 << 10;
    let pages = MAX_PAGES as usize;
    // What a node may publish, others take, fetch and pass on.
    assert!(
        PAGE_BYTES <= MAX_PAGE_BYTES && MAX_PAGE_BYTES + MAX_ENVELOPE + 8 * MAX_LISTED_TOPICS <= MAX_DIRECTORY_RECORD
    );
    assert!((MAX_PAGE_BYTES + MAX_ENVELOPE) * pages <= MAX_ORIGIN_BYTES);
    assert!(pages <= RESERVED_WANTED && pages <= MAX_ANSWERS as usize && pages <= MAX_DIRECTORY_QUEUE);
    assert!(RESERVED_WANTED <= MAX_WANTED_PER_PEER && MAX_WANTED_PER_PEER <= MAX_WANTED);
    assert!(FIND_WAIT.as_millis() < FIND_TTL.as_millis());
    // Each circuit has a path, and a second one while it moves.
    assert!(MAX_CIRCUITS_PER_NODE <= MAX_INCOMING_CIRCUITS && 2 * MAX_INCOMING_CIRCUITS <= MAX_PATHS_PER_PEER);
    assert!(MAX_OPENING_PER_NODE < MAX_PENDING_HANDSHAKES && MAX_PATHS_PER_PEER <= MAX_PATHS);
    assert!(WINDOW < MAX_PATH_QUEUE && MAX_PATH_QUEUE <= MAX_WIDE_PATH_QUEUE);
    assert!(WIDE_WINDOW < MAX_WIDE_PATH_QUEUE && MAX_WIDE_PATH_QUEUE <= BACKPRESSURE_FROM);
    assert!(BACKPRESSURE_FROM < MAX_BACKLOG && MAX_BACKLOG <= MAX_RELAY_QUEUE);
};
