//! The one way in which a redb file is opened and used: by the chain, by each agent's mail, and by the mailbox server.
//!
//! - A commit is whole or absent after a crash, and durable once it returns.
//! - Damage is an [`Error`] that names the file, and never a panic. After the first failure nothing more is written.
//! - A file that is refused, or only read, stays the same to the byte.
//! - A new file appears whole or not at all, so an empty or short one is damage and is never started afresh.
//!
//! Checksums detect accidents. They are no defence against someone who can write to the file.

mod backend;
mod database;
mod error;
mod file;
mod header;
mod panics;
mod table;
#[doc(hidden)]
pub mod testing;

pub use database::{Check, Database, Options};
pub use error::{Error, ErrorKind, Fault, is_out_of_space};
pub use file::{Mode, exists, rename_durably};
pub use table::{Access, Codec, ONLY, Plain, ReadTxn, Table, WriteTxn};
