//! The bounds on the connections of a service, on HTTP through them, and on file transfers.

use std::time::Duration;

/// Connections that one circuit carries. One more is refused.
pub const MAX_SUBSTREAMS: usize = 4096;
/// Bytes of data in one frame. A longer one ends the circuit.
///
/// With its header it fills two cells.
pub const MAX_FRAME: usize = 65_527;
/// Bytes that a frame of data counts as beside its own, so that tiny ones cannot outgrow a window in memory.
pub const FRAME_OVERHEAD: usize = 64;
/// Bytes of a connection that are under way or unread, in each direction. Past it the sender waits.
pub const INITIAL_WINDOW: usize = 128 << 10;
/// What that doubles up to, while the sender waits and the reader keeps up.
pub const MAX_WINDOW: usize = 8 << 20;
/// Unread bytes beyond their initial windows, of the connections with contacts, and the same of all others. From half
/// of it, no window grows. Past it, a connection that would hold more is reset.
pub const MAX_UNREAD: usize = 256 << 20;
/// Bytes of credits and resets that wait for the other end to read. Past it, the circuit is ended.
pub const MAX_CONTROL: usize = 1 << 20;
/// Bytes in the reason for a reset. The rest is cut.
pub const MAX_REASON: usize = 600;
/// How long a connection may carry nothing. Then it is reset.
///
/// An ssh or MCP session outlasts a night.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);
/// How long the last frames of a circuit, or the last bytes of a connection that was cut, wait for their reader. Then
/// they are dropped.
pub const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// How long an exposed server has to accept a connection. Then the answer is 504.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Bytes in the head of an HTTP request or response. Past it, the answer is 431 or 502.
pub const MAX_HEAD: usize = 64 << 10;
/// Headers in one. Past it, the answer is the same.
pub const MAX_HEADERS: usize = 256;
/// How long a forward's HTTP client may sit idle or take over a request's head. Then it is closed.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(120);
/// How long an exposed server has, by default, from the last of a request to the head of its response. Then the answer is 504.
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10 * 60);
/// Requests at one time on an HTTP/2 connection. Further ones wait.
pub const MAX_HTTP2_STREAMS: u32 = 256;
/// Unread bytes of one of them, and a quarter of those of its connection. Past it the sender waits.
pub const HTTP2_WINDOW: u32 = 512 << 10;
/// Requests at one time on an HTTP/2 connection of a caller that is no contact. Further ones wait.
pub const MAX_PUBLIC_HTTP2_STREAMS: u32 = 16;
/// The window of each of those.
pub const PUBLIC_HTTP2_WINDOW: u32 = 64 << 10;
/// Bytes that the kernel is asked to hold for a socket on loopback, unread and unsent each. Past it the sender waits.
pub const SOCKET_BUFFER: usize = 192 << 10;
/// Bytes in an A2A agent card. Past it, the answer is 502.
pub const MAX_CARD: usize = 1 << 20;
/// Skills of a card that are listed, and tags of each. Further ones are left out.
pub const MAX_SKILLS: usize = 32;
/// Bytes in a skill's id, name or tag. A longer one is cut.
pub const MAX_SKILL_LABEL: usize = 128;
/// Bytes of those labels for one service. Further ones are left out.
pub const MAX_SKILL_BYTES: usize = 4 << 10;

/// Files and folders in one transfer. One with more is refused.
pub const MAX_FILES: usize = 1_000_000;
/// Bytes of their paths. A transfer with more is refused.
pub const MAX_MANIFEST: usize = 128 << 20;
/// Bytes in one name. A longer one is refused.
pub const MAX_FILE_NAME: usize = 255;
/// Bytes in one path. A longer one is refused.
pub const MAX_PATH: usize = 3 << 10;
/// Transfers that are received at one time. A further one is refused, and its sender tries again.
pub const MAX_TRANSFERS: usize = 16;
/// How long a sender tries to resume an interrupted transfer. Then it fails, and resumes when it is started again.
pub const RESUME_WAIT: Duration = Duration::from_secs(30);

const _: () = assert!(MAX_FRAME + FRAME_OVERHEAD <= INITIAL_WINDOW);
