//! Identities, the Kyber768 exchange and sealed records. Nothing here does I/O.
//!
//! ```
//! use animesh_handshake::{Aead, Dialer, Exchange, SecretKey, alg_policy_root};
//! use animesh_wire::{Features, Hello, SigAlg, Version};
//!
//! let hello = |key: &SecretKey| Hello {
//!     version: Version::CURRENT,
//!     node_id: key.node_id(),
//!     chain_id: 1,
//!     alg_policy_root: alg_policy_root(&SigAlg::ALL),
//!     features: Features::NONE,
//! };
//! let (alice, bob) = (SecretKey::from_seed(&[1; 32]), SecretKey::from_seed(&[2; 32]));
//!
//! let dialer = Dialer::new(&hello(&alice), Aead::preferred());
//! let (m2, at_bob) = Exchange::answer(&hello(&bob), dialer.m1())?;
//! let at_alice = dialer.read_m2(&m2)?;
//! let (m3, m4) = (at_bob.challenge().sign(&bob), at_alice.challenge().sign(&alice));
//! let at_alice = at_alice.verify(&m3, Some(bob.node_id()))?;
//! let at_bob = at_bob.verify(&m4, None)?;
//!
//! let mut record = Vec::new();
//! at_alice.keys.sealer(0).seal(&[b"a frame"], &mut record);
//! assert_eq!(at_bob.keys.opener(0).open(&mut record)?, b"a frame");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod error;
mod exchange;
mod kem;
mod messages;
mod record;
mod sig;
#[cfg(test)]
mod tests;

pub use error::HandshakeError;
pub use exchange::{Authenticated, Challenge, Dialer, Exchange};
pub use record::{Aead, Keys, LENGTH_PREFIX, OpenError, Opener, RECORD_OVERHEAD, Sealer};
pub use sig::{KeyError, PublicKey, SecretKey, alg_policy_root};
