//! Many connections on one byte stream, each with a window of its own.
//!
//! A substream opens without a round trip, can be half closed, and tells a clean end from a reset, which has a reason.
//! One that is not read holds up no other. yamux reads a reset as a clean end, and HTTP/2 gives every stream the same
//! window, which is either too small for a long path or too large for a thousand stalled connections.

mod frame;
mod machine;
mod session;
mod substream;
mod window;

pub use self::frame::{Frame, HEADER, Header, Reason};
pub use self::machine::{Machine, Role};
pub use self::session::{Driver, Session};
pub(crate) use self::substream::Resetter;
pub use self::substream::Substream;
pub use self::window::UnreadBytes;
