//! What a client can ask of the RPC's port.

use std::time::Duration;

/// Connections, HTTP or WebSocket, that have neither shown the token nor subscribed. Past it, the one that has been
/// idle longest is closed.
pub(crate) const MAX_OPEN_CONNECTIONS: usize = 2048;

/// WebSockets without the token that have subscribed. Past it, the one whose last call is oldest is closed with code
/// 1013.
pub(crate) const MAX_SUBSCRIBERS: usize = 2048;

/// Connections that have shown the token. Past it, the one whose last call is oldest is closed.
pub(crate) const MAX_TOKEN_CONNECTIONS: usize = 2048;

/// Bytes in a request's line and headers. Past it, the answer is 431.
pub(crate) const MAX_HEAD: usize = 64 << 10;

/// How long a connection may sit idle or take over a request's head. Then it is closed.
pub(crate) const HEAD_TIMEOUT: Duration = Duration::from_secs(20);

/// How long a request's body may take to arrive. Then the answer is 408.
pub(crate) const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a client may take to read an HTTP answer. Then it is closed.
pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

/// Bytes in a request's body without the token. Past it, the answer is 413.
///
/// That is room for sixteen of the largest transactions in hex.
pub(crate) const MAX_OPEN_BODY: usize = 5 << 20;

/// Bytes in a request's body with the token. Past it, the answer is 413.
///
/// That is room for the largest blob in hex.
pub(crate) const MAX_TOKEN_BODY: usize = 68 << 20;

/// Bytes of large bodies with the token that are read and answered at once. Others wait.
pub(crate) const MAX_TOKEN_BODIES: usize = 256 << 20;

/// Bytes of requests and answers that are held for all clients without the token. Past it, the one that has held its
/// bytes longest is closed.
pub(crate) const MAX_HELD: usize = 128 << 20;

/// Bytes that a client may hold and never be closed for it, nor wait behind large bodies.
pub(crate) const SMALL: usize = 16 << 10;

/// Commas and opening brackets in a request without the token. Past it, the error is -32600.
///
/// A parsed value takes up to a hundred times the bytes that spell it, so size alone does not bound memory.
pub(crate) const MAX_OPEN_VALUES: usize = 32_768;

/// Levels to which a request's JSON may nest. Past it, the error is -32700.
///
/// The parser has this limit of its own, and a test holds the two together.
#[allow(dead_code, reason = "only assertions use it")]
pub(crate) const MAX_NESTING: usize = 127;

/// Calls in a batch. Past it, the error is -32600.
pub(crate) const MAX_BATCH: usize = 1000;

/// Bytes of answers to one batch. Past it, each remaining call gets the error -32000 and is not run.
pub(crate) const MAX_BATCH_ANSWER: usize = 16 << 20;

/// Calls and scrapes without the token that read the node's store at one time. Others wait.
///
/// They share their threads with the import of blocks, which must never wait for one.
pub(crate) const MAX_READERS: usize = 8;

/// Bytes of submitted transactions that are being checked and written. Others wait.
pub(crate) const MAX_SUBMITTED: usize = 16 << 20;

/// Characters in an error's message. The rest is cut.
pub(crate) const MAX_ERROR: usize = 1000;

/// Bytes in a client's WebSocket message. Past it, the socket is closed with code 1009.
pub(crate) const MAX_MESSAGE: usize = 5 << 20;

/// Messages of one WebSocket that are answered side by side. Past it, the socket is not read.
pub(crate) const MAX_SOCKET_CALLS: usize = 16;

/// Subscriptions of one WebSocket. Past it, the error is -32000.
pub(crate) const MAX_SUBSCRIPTIONS: usize = 64;

/// Events that a subscriber may be behind. Past it, its socket is closed with code 1008.
///
/// That is two full blocks' transactions. The events are kept once, for all subscribers.
pub(crate) const BACKLOG: usize = 8192;

/// Headers that subscribers are sent for one step of the chain. Of a longer step, they get the last ones.
pub(crate) const MAX_HEADS_PER_STEP: usize = 256;

/// How long a WebSocket's client may leave a message unread. Then it is closed.
pub(crate) const SEND_TIMEOUT: Duration = Duration::from_secs(30);

/// How long `topic.waitForListener` waits. A longer `wait` is shortened to this.
pub(crate) const MAX_LISTENER_WAIT: Duration = Duration::from_secs(30);

/// Publishers, or unsigned messages, that `topic sub` remembers, to drop repeats after a restart of its node. Past it,
/// the oldest are forgotten.
pub(crate) const MAX_REMEMBERED: usize = 65_536;

/// Gaps of one publisher that `topic sub` lets a late message fill. Past it, the oldest is closed.
pub(crate) const MAX_OPEN_GAPS: usize = 64;

/// Blocks in an answer to `chain.findBlocks`. Older ones are left out.
pub(crate) const MAX_FOUND: usize = 8;

const _: () = {
    use animesh_wire::limits::{MAX_BLOB, MAX_BLOCK_TXS, MAX_PAYLOAD};
    // As a JSON escape, a byte takes up to six.
    assert!(6 * animesh_p2p::topics::MAX_MESSAGE + SMALL < MAX_MESSAGE);
    // In hex, each byte takes two.
    assert!(2 * MAX_PAYLOAD < MAX_OPEN_BODY && 2 * MAX_PAYLOAD < MAX_MESSAGE && MAX_OPEN_BODY <= MAX_HELD);
    assert!(2 * (MAX_BLOB as usize) < MAX_TOKEN_BODY && MAX_TOKEN_BODY <= MAX_TOKEN_BODIES);
    assert!(
        2 * animesh_wish::limits::MAX_GIFT < MAX_TOKEN_BODY && 2 * animesh_mxp::limits::MAX_PAYLOAD < MAX_TOKEN_BODY
    );
    assert!(animesh_wish::limits::MAX_DEPTH + 8 <= MAX_NESTING && 2 * MAX_BLOCK_TXS <= BACKLOG);
};
