//! The wire format from outside: against a second implementation's bytes, a second CBOR library, and bad input.
//!
//! Property tests draw from a fixed seed. Set `PROPTEST_RNG_SEED` for other cases and `PROPTEST_CASES` for more.

mod arbitrary;
mod catalog;
mod compression;
mod frames;
mod limits;
mod objects;
mod properties;
mod support;
mod text;
mod topics;
mod vectors;
