//! Canonical CBOR out, any well-formed CBOR in, without copying.
//!
//! `ciborium` reads and writes the item heads. On top of that, [`Writer`] sorts map keys, and [`Value`] picks the
//! wanted keys out of a map as slices of the input, so that unknown keys cost no memory.

mod canonical;
mod read;
mod write;

pub use canonical::is_canonical;
pub use read::{Decode, Field, Value, decode};
pub use write::{ByteString, Encode, Map, Raw, Writer, encode};
