//! Moving a file or a folder over a substream.
//!
//! The sender lists what it has. The receiver answers with how many bytes of each file it holds from earlier tries, and
//! the sender sends the rest of each with the BLAKE3 hash of the whole. A file that fails its hash, as when it has
//! changed between two tries, is deleted and asked for once more. When all are on disk, one rename gives them their name.
//!
//! An error of the kind `Other` is final, and `ConnectionAborted` says that a later try has taken over. After any
//! other, the same transfer may be tried again.

mod blocking;
mod manifest;
mod receive;
mod send;
mod staging;

pub use self::manifest::{Manifest, Transfer};
pub use self::receive::Receiver;
pub use self::send::send;
