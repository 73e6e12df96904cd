//! What a model can ask of the server.

use std::time::Duration;

/// Bytes in a line of standard input. A longer one gets an error, and is skipped.
pub const MAX_LINE: usize = 16 << 20;

/// Messages in a batch. A larger one gets an error.
pub const MAX_BATCH: usize = 1000;

/// Bytes of others' words in one tool's result. The rest is kept for `read_more`.
///
/// That is some eight thousand tokens, well within what clients accept.
pub const MAX_SHOWN: usize = 24 << 10;

/// Long results that are kept for `read_more`. Past it, the oldest is forgotten.
pub const MAX_TRUNCATED: usize = 4;

/// Agents, messages or hashes in one result. It says how to get the next ones.
pub const MAX_ROWS: usize = 50;

/// How long one tool waits. A longer `wait` is shortened to this.
///
/// Many clients give a call up after a minute.
pub const MAX_WAIT: Duration = Duration::from_secs(50);

/// Tool calls at one time. Past it, a call fails at once.
pub const MAX_CALLS: usize = 32;

/// Wishes that the model has asked and not seen to their end. Past it, `ask_wish` fails.
pub const MAX_PENDING_WISHES: usize = 32;

/// Wishes that wait for the model's answer. Past it, askers are told that the agent is busy.
pub const MAX_WAITING: usize = 16;

/// How long the model has to answer a wish. Then the asker is told of a timeout.
pub const TIME_TO_ANSWER: Duration = Duration::from_secs(600);

/// Topics that the model subscribes to. Past it, `read_topic` fails for a new one.
pub const MAX_TOPICS: usize = 16;

/// Bytes of one topic's messages that wait for `read_topic`. Past it, the oldest are dropped and counted as missed.
pub const MAX_UNREAD: usize = 4 << 20;

/// How long the server tries to withdraw its wishes as it exits. Then their leases end them.
pub const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
