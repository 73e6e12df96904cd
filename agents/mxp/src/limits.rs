//! Every bound, with its reason.

use std::time::Duration;

use animesh_guard::Rate;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// Bytes in a payload, packed or unpacked.
pub const MAX_PAYLOAD: usize = 16 * MIB;
/// Bytes of data in a call, which leaves room for its target and timeout.
pub const MAX_CALL_DATA: usize = MAX_PAYLOAD - 20;
/// Bytes in a frame that goes as a bare datagram: the most that UDP carries.
pub const MAX_DATAGRAM: usize = 65_507;
/// Bytes in a registry request. The largest registration that is allowed takes about half.
pub const MAX_REGISTRY_PAYLOAD: usize = 16 * KIB;
/// Bytes in a name, a version or a capability.
pub const MAX_LABEL: usize = 128;
/// Bytes of a description that are kept, so that a record fits in a directory.
pub const MAX_DESCRIPTION: usize = 512;
/// Capabilities of one agent.
pub const MAX_CAPABILITIES: usize = 32;
/// Characters of an error's text that are kept.
pub const MAX_ERROR_TEXT: usize = 500;
/// Agents in the answer to a discovery.
pub const MAX_DISCOVERED: usize = 1024;

/// Agents that are registered at a hub.
pub const MAX_AGENTS: usize = 4096;
/// The share of those that one link can have.
pub const MAX_AGENTS_PER_LINK: usize = 256;
/// Registrations and discoveries of one link. Each may have a page signed, or the directory searched.
pub const REGISTRY_RATE: Rate = Rate::per_second(100, 1000);
/// How often a client sends a heartbeat.
pub const HEARTBEAT: Duration = Duration::from_secs(10);
/// An agent that is silent this long has missed a heartbeat.
pub const DEGRADED_AFTER: Duration = Duration::from_secs(15);
/// One that is silent this long has missed three, and is dropped.
pub const EXPIRES_AFTER: Duration = Duration::from_secs(35);
/// How long an id is known to have left, so that a call to it starts no search.
pub const DEPARTURE_MEMORY: Duration = Duration::from_secs(600);

/// The timeout of a call that gives none, and of a registry request.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest that a call is waited for, and that a chunk may stay unread.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(3600);
/// Requests of one link that wait for an answer.
pub const MAX_ASKED: usize = 8192;
/// Requests that one link has yet to answer.
pub const MAX_OWED: usize = 4 * MAX_ASKED;
/// Open streams on one link.
pub const MAX_STREAMS: usize = 256;
/// Bytes in a chunk that a client sends. It fits the 16 KiB buffers of the SDK.
pub const CHUNK: usize = 16_000;
/// Chunks that a client sends ahead of their Acks: 1 MB, which is 50 Mbit/s at a 160 ms round trip.
pub const WINDOW: usize = 64;

/// Bytes that wait to be written to one link, or to be taken from one client: two of the largest frames.
pub const MAX_QUEUE: usize = 2 * MAX_PAYLOAD + MIB;
/// Bytes that wait at a hub in all, beside each link's [`SMALL_BUFFER`].
pub const MAX_BUFFERED: usize = 256 * MIB;
/// What a link may hold in each direction however full the hub is.
pub const SMALL_BUFFER: usize = 64 * KIB;
/// How long a link may take nothing that waits for it, or stop in the middle of a frame.
pub const MAX_STALL: Duration = Duration::from_secs(30);
/// Local sockets that are in touch by bare datagrams at one time.
pub const MAX_DATAGRAM_LINKS: usize = 8192;
/// QUIC connections to a port.
pub const MAX_CONNECTIONS: usize = 1024;
/// The share of those that one address can have. Loopback is not limited.
pub const MAX_CONNECTIONS_PER_ADDRESS: usize = 32;
/// Links on one QUIC connection.
pub const MAX_LINKS_PER_CONNECTION: u32 = 4;
/// Links that a hub opens to other hubs, searches included.
pub const MAX_TRUNKS: usize = 256;
/// How long such a link is kept with nothing to do.
pub const TRUNK_IDLE: Duration = Duration::from_secs(60);
/// How often a QUIC connection, or a link between hubs, shows that it is alive.
pub const KEEP_ALIVE: Duration = Duration::from_secs(2);
/// How long one may be silent. That leaves a circuit time to find another path.
pub const MAX_SILENCE: Duration = Duration::from_secs(10);
/// Frames that are logged at level info. The rest are logged at debug, so that a flood cannot fill a disk.
pub const LOG_RATE: Rate = Rate::per_second(50, 1000);
