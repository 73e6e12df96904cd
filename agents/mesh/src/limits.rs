//! Every bound of the directory and of circuits, with its reason.

use std::time::Duration;

use animesh_guard::Rate;

const KIB: usize = 1024;

/// Characters in an agent's name, which Wish puts in its id.
pub const MAX_NAME: usize = 32;
/// Capabilities of one agent.
pub const MAX_CAPABILITIES: usize = 32;
/// Bytes in a capability, and in a guest's id.
pub const MAX_LABEL: usize = 128;
/// Bytes that a guest's protocol may attach: its proof, or what it says of itself.
pub const MAX_GUEST_DETAIL: usize = 4 * KIB;
/// Addresses in a note.
pub const MAX_ADDRS: usize = 8;

/// Pages of one node: room for 640 listed agents, or thousands of guests.
pub const MAX_PAGES: u8 = 128;
/// Bytes of entries on a page. A change sends its whole page again, so pages are small.
pub const PAGE_BYTES: usize = 48 * KIB;
/// Entries on a page. Each may cost a signature check.
pub const MAX_PAGE_ENTRIES: usize = 128;
/// Bytes of one node's notes that a directory keeps.
pub const MAX_ORIGIN_BYTES: usize = 4096 * KIB;
/// Bytes of notes that a directory keeps in all: some 1,800 hosted agents. The rest are asked for when needed.
pub const MAX_DIRECTORY_BYTES: usize = 16 * 1024 * KIB;
/// How long a note holds. A dead node's agents are listed for at most this long.
pub const NOTE_LIFE: Duration = Duration::from_secs(30 * 60);
/// How often a node signs its notes again, so that two refreshes may be missed.
pub const NOTE_REFRESH: Duration = Duration::from_secs(10 * 60);
/// How far ahead of our clock a note may be dated.
pub const CLOCK_SLACK: Duration = Duration::from_secs(10 * 60);
/// How often one origin's pages are fetched: all of them at once, then one a second.
pub const ORIGIN_RATE: Rate = Rate::per_second(1, MAX_PAGES as u64);
/// How many notes one peer can make us check: a whole directory at once, then a trickle.
pub const NOTE_RATE: Rate = Rate::per_second(20, 2048);
/// Pages that are announced and not yet fetched.
pub const MAX_WANTED: usize = 8192;
/// The share of those that one peer can have started.
pub const MAX_WANTED_PER_PEER: usize = 2048;
/// Pages that are asked of one peer at a time, which keeps the wait for each short.
pub const MAX_ASKED_PER_PEER: usize = 8;
/// How long a peer has to deliver a page before the next announcer is asked.
pub const WANT_TIMEOUT: Duration = Duration::from_secs(3);
/// Messages of the directory that wait for one peer's credit. More are dropped; whoever wanted them asks again.
pub const MAX_DIRECTORY_QUEUE: usize = 256;
/// Next hops that are remembered for each origin.
pub const MAX_HINTS: usize = 4;

/// FINDs that one peer can start or pass on. Each reaches the whole network.
pub const FIND_RATE: Rate = Rate::per_second(10, 100);
/// FINDs that this node starts, which is well within what its peers pass on.
pub const OWN_FIND_RATE: Rate = Rate::per_second(2, 20);
/// How long a FIND is remembered, for dropping repeats and routing answers.
pub const FIND_MEMORY: Duration = Duration::from_secs(30);
/// FINDs that are remembered.
pub const MAX_FINDS: usize = 8192;
/// Answers that are passed back for one FIND.
pub const MAX_ANSWERS: u8 = 64;
/// How long the asker waits for answers: a round trip across some ten slow links.
pub const FIND_WAIT: Duration = Duration::from_secs(2);

/// Links in a path, and the reach of a FIND.
pub const MAX_HOPS: u8 = 16;
/// Nodes that the search for one path may visit.
pub const SEARCH_BUDGET: u8 = 64;
/// How long the next hop has to show that it is alive, beside three round trips.
pub const HOP_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a search may take.
pub const SEARCH_TIMEOUT: Duration = Duration::from_secs(10);
/// Paths that one peer may open through or to us.
pub const OPEN_RATE: Rate = Rate::per_second(200, 1000);
/// Paths that are open at this node.
pub const MAX_PATHS: usize = 8192;
/// The share of those that one peer can have opened.
pub const MAX_PATHS_PER_PEER: usize = 1024;
/// How long a relay keeps a path that carries nothing. A circuit's ends speak every few seconds.
pub const PATH_IDLE: Duration = Duration::from_secs(60);

/// What a cell counts as beside its bytes, so that tiny ones cannot outgrow the bounds below.
pub const CELL_OVERHEAD: usize = 256;
/// What one end of a circuit may have sent that the other has not consumed: 50 Mbit/s at a 160 ms round trip.
pub const WINDOW: usize = 1024 * KIB;
/// What may wait at a hop in one direction of a path. No honest end sends more.
pub const MAX_PATH_QUEUE: usize = WINDOW + WINDOW / 4;
/// A peer whose cells wait here to this sum gets no more credit until they move, which pushes back hop by hop.
pub const PUSH_BACK_FROM: usize = 2048 * KIB;
/// What may wait at a relay in all. Past it, the path that adds to it is ended, and its circuit finds another.
pub const MAX_RELAY_QUEUE: usize = 64 * 1024 * KIB;
/// How long cells may wait without one of them moving before their path is ended.
pub const MAX_STALL: Duration = Duration::from_secs(10);
/// Messages without credit that a peer may send before BYE 440.
pub const MAX_OVERSPENT: u32 = 16;

/// Circuits that other nodes may have open to this one. Each holds up to a [`WINDOW`] in each direction.
pub const MAX_INCOMING_CIRCUITS: usize = 512;
/// The share of those that one node may have.
pub const MAX_CIRCUITS_PER_NODE: usize = 128;
/// Handshakes of incoming paths at one time.
pub const MAX_GREETINGS: usize = 256;
/// How long an idle circuit is silent before its opener asks whether the path still works, at first and at most.
pub const PROBE_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];
/// How long it then waits for any sign of life. Each path that is given up adds as much again, up to five times.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a circuit may be without a path before it fails.
pub const RESUME_TIMEOUT: Duration = Duration::from_secs(60);
