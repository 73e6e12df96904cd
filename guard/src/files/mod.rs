//! The one way to read, write and list the files that animesh keeps.
//!
//! - A file is absent only if nothing has its name. A dangling symbolic link, at the file or at a folder above it, is an
//!   error that names the link and its target, so a disk that is not mounted is never taken for a first start.
//! - A file is written whole or not at all. A symbolic link stays a link, and a read-only file is not replaced.
//! - A folder is listed by the names that we give our files. Anything else in it is neither read nor deleted.
//!
//! Errors do not repeat the path that was asked for; the caller adds it.

pub mod json;
mod read;
pub mod stored;
mod write;

pub use self::json::checksum;
pub use self::read::{exists, explain, is_hash_name, list, open, read};
pub use self::write::{
    AtomicFile, Secrecy, check_replaceable, create, create_dir, remove_temp_files, replace, set_aside, sync_parent,
};

#[cfg(all(test, unix))]
mod tests;
