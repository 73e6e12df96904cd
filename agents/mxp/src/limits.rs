//! Every limit that someone can meet on a session or a port.

use std::time::Duration;

use animesh_guard::Rate;

pub use crate::deprecated::limits::*;

/// Bytes in a payload, packed or unpacked. More is `TOO_LARGE`.
pub const MAX_PAYLOAD: usize = 16 << 20;
/// Bytes of data in a call. More is `TOO_LARGE`.
///
/// That leaves room for its target and timeout.
pub const MAX_CALL_DATA: usize = (16 << 20) - 20;
/// Bytes in a frame that goes as a bare datagram. More is `TOO_LARGE`.
///
/// It is the most that UDP carries.
pub const MAX_DATAGRAM: usize = 65_507;
/// Bytes in a registry request. More is `TOO_LARGE`.
///
/// The largest registration that is allowed takes about half.
pub const MAX_REGISTRY_PAYLOAD: usize = 16 << 10;
/// Bytes in a name or a capability. More is `BAD_PAYLOAD`; a longer version is cut.
pub const MAX_LABEL: usize = 128;
/// Bytes of an agent's description. The rest is cut.
///
/// A record must fit in a directory.
pub const MAX_DESCRIPTION: usize = 512;
/// Capabilities of one agent. More is `BAD_PAYLOAD`.
pub const MAX_CAPABILITIES: usize = 32;
/// Characters of an error's text that a client or a log shows. The rest is cut.
pub const MAX_ERROR_TEXT: usize = 500;
/// Agents in the answer to a discovery. The rest, and what does not fit in a datagram, are left out, and it is marked as partial.
pub const MAX_DISCOVERED: usize = 1024;
/// Discoveries under way at a hub. More is `BUSY`.
pub const MAX_DISCOVERIES: usize = 4096;

/// Agents that are registered at a hub. A new one then evicts one of the session that has most, or is told `BUSY`.
pub const MAX_AGENTS: usize = 4096;
/// Agents on one session. More is `BUSY`.
pub const MAX_AGENTS_PER_SESSION: usize = 256;
/// Registrations and discoveries of one session. More is `BUSY`.
///
/// Each may have a page signed, or the directory searched.
pub const REGISTRY_RATE: Rate = Rate::per_second(100, 1000);
/// Time without a heartbeat after which an agent is `Degraded`.
///
/// One is due every 10 s.
pub const DEGRADED_AFTER: Duration = Duration::from_secs(15);
/// Time without a heartbeat after which an agent is dropped, and its calls fail with `AGENT_GONE`.
pub const EXPIRES_AFTER: Duration = Duration::from_secs(35);

/// Time that a call with no timeout, or a registry request, may take. Then it is `TIMEOUT`.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// Time that any call may take, and that a chunk may stay unread. Then it is `TIMEOUT`.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(3600);
/// Requests of one session that wait for an answer. More is `BUSY`.
pub const MAX_REQUESTS_SENT: usize = 8192;
/// Requests that one session has yet to answer. More is `BUSY`.
pub const MAX_REQUESTS_RECEIVED: usize = 32_768;
/// Requests that wait at a hub in all. Past it, those of the session that owes most fail with `BUSY`.
pub const MAX_WAITING: usize = 131_072;
/// Open streams on one session. More is `BUSY`.
pub const MAX_STREAMS: usize = 256;
/// Bytes in a chunk that our clients send. Longer data is cut into several.
///
/// It fits the 16 KiB buffers of the SDK.
pub const CHUNK: usize = 16_000;
/// Chunks that our clients send ahead of their Acks. Then they wait.
///
/// That is 1 MB, or 50 Mbit/s at a 160 ms round trip.
pub const WINDOW: usize = 64;

/// Bytes that wait to be written to one session, or to be taken from one client. More is `BUSY`.
///
/// Two of the largest frames fit.
pub const MAX_QUEUE: usize = 33 << 20;
/// Bytes of unfinished and unsent frames at a hub. Past it, the session that has held its part the longest is ended.
pub const MAX_BUFFERED: usize = 256 << 20;
/// The share of those bytes that one address beyond loopback may hold. Past it, its own oldest session is ended.
pub const MAX_BUFFERED_PER_ADDRESS: usize = 96 << 20;
/// Bytes that a session may hold in each direction outside the hub's total. More is counted in it.
///
/// A chunk fits, so a stream that keeps up is never counted.
pub const SMALL_BUFFER: usize = 16 << 10;
/// Time that a session may take nothing that waits for it, or stop in the middle of a frame. Then it is ended.
pub const MAX_STALL: Duration = Duration::from_secs(30);

/// Local sockets that are in touch by bare datagrams at one time. More is `BUSY`.
pub const MAX_DATAGRAM_SESSIONS: usize = 8192;
/// QUIC connections that have sent no frame yet. Past it, the oldest is evicted.
pub const MAX_PENDING: usize = 512;
/// QUIC connections that have sent a frame. Another evicts the one that has been quiet the longest.
pub const MAX_CALLERS: usize = 512;
/// QUIC connections that have registered an agent, which nobody evicts. More count as callers.
pub const MAX_AGENT_CONNECTIONS: usize = 512;
/// Connections of each of those three kinds from one address beyond loopback. It then evicts only its own.
pub const MAX_CONNECTIONS_PER_ADDRESS: usize = 64;
/// QUIC handshakes with one address beyond loopback. More get no answer until they are sent again.
pub const HANDSHAKE_RATE: Rate = Rate::per_second(50, 200);
/// QUIC connections, with those that are closing. More handshakes get no answer until they are sent again.
///
/// QUIC remembers a connection for three timeouts after it is closed.
pub const MAX_QUIC_STATES: usize = 4096;
/// Sessions on one QUIC connection. The next waits until one has ended.
pub const MAX_SESSIONS_PER_CONNECTION: u32 = 4;
/// Bytes under way in each direction of a QUIC connection, and of its datagrams. The sender then waits.
pub const NARROW_WINDOW: u32 = 64 << 10;
/// The same, for a connection that has begun to carry much.
pub const WIDE_WINDOW: u32 = 2 << 20;
/// QUIC connections that have the wide window. The rest keep the narrow one.
pub const MAX_WIDE: usize = 64;
/// Time that a QUIC agent with calls to answer may send no packet. They then fail with `AGENT_GONE`; its session stays.
pub const MAX_AGENT_SILENCE: Duration = Duration::from_secs(3);

/// Sessions that a hub opens to other hubs, searches included. More is `BUSY`.
pub const MAX_HUB_SESSIONS: usize = 256;
/// Time that such a session is kept with nothing to do.
pub const HUB_SESSION_IDLE: Duration = Duration::from_secs(60);
/// Time that a QUIC connection, or a session between hubs, may be silent. Then it is ended, and its calls fail.
///
/// That leaves a circuit time to find another path.
pub const MAX_SILENCE: Duration = Duration::from_secs(10);

const _: () = {
    assert!(MAX_CALL_DATA < MAX_PAYLOAD && 2 * MAX_PAYLOAD < MAX_QUEUE && WINDOW * CHUNK < MAX_QUEUE);
    assert!(MAX_QUEUE + MAX_PAYLOAD <= MAX_BUFFERED_PER_ADDRESS && MAX_BUFFERED_PER_ADDRESS <= MAX_BUFFERED);
    assert!((MAX_CAPABILITIES + 2) * MAX_LABEL + MAX_DESCRIPTION < MAX_REGISTRY_PAYLOAD);
    assert!(CHUNK < SMALL_BUFFER && MAX_AGENTS_PER_SESSION <= MAX_AGENTS && MAX_AGENTS <= MAX_DATAGRAM_SESSIONS);
    assert!(MAX_REQUESTS_SENT <= MAX_REQUESTS_RECEIVED && MAX_REQUESTS_RECEIVED <= MAX_WAITING);
    assert!(MAX_PENDING + MAX_CALLERS + MAX_AGENT_CONNECTIONS <= MAX_QUIC_STATES);
    assert!(DEGRADED_AFTER.as_secs() < EXPIRES_AFTER.as_secs() && DEFAULT_TIMEOUT.as_secs() <= MAX_TIMEOUT.as_secs());
};
