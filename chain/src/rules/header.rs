//! When a header may follow another. Everything here is pure: a chain of headers is judged with no store and no clock.

use std::cmp::Reverse;

use animesh_wire::{Address, Hash, Header, HeaderFields, Height};

use super::work::{MAX_THETA, Target, Work};
use crate::Network;
use crate::limits::MAX_FUTURE_MS;

/// One slow block counts as at most this many block times, so that a pause does not drop the difficulty to its floor.
const MAX_SLOWNESS: i128 = 8;

/// The rule that a header breaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum HeaderError {
    #[error("wrong parent: the header does not follow the one before it")]
    Parent,
    #[error("wrong height: it must be {expected}, not {found}")]
    Height { expected: Height, found: Height },
    #[error("wrong mixSeed: it must be the hash of the parent's mixSeed and hash")]
    MixSeed,
    #[error("wrong difficulty: thetaMicro must be {expected}, not {found}")]
    Theta { expected: u64, found: u64 },
    #[error("timestamp too early: {found} is before the parent's, {parent}")]
    Timestamp { parent: u64, found: u64 },
    #[error("too little proof of work: the hash is not below the target")]
    Work,
    #[error("checkpoint missed: the network pins another block at height {0}")]
    Checkpoint(Height),
}

/// Whether `header` must wait for our clock. That is no fault of its sender.
pub fn is_from_the_future(header: &HeaderFields, now_ms: u64) -> bool {
    header.timestamp > now_ms.saturating_add(MAX_FUTURE_MS)
}

/// A valid header, with all that it takes to judge a child and to compare its chain with another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeaderInfo {
    /// The header.
    pub header: Header,
    /// The work of this block and of its ancestors after genesis.
    pub total_work: Work,
    /// The parent's timestamp; its own, for genesis.
    pub parent_timestamp: u64,
}

impl HeaderInfo {
    /// The start of `network`'s chain.
    pub fn genesis(network: &Network) -> Self {
        let header = network.genesis();
        Self { header, total_work: Work(0), parent_timestamp: header.timestamp }
    }

    /// The header's hash.
    pub fn hash(&self) -> Hash {
        self.header.hash()
    }

    /// The header's height.
    pub fn height(&self) -> Height {
        self.header.height
    }

    /// Fork choice: whether this chain has more work than `other`, or as much and the lower tip hash.
    pub fn is_better_than(&self, other: &Self) -> bool {
        (self.total_work, Reverse(self.hash())) > (other.total_work, Reverse(other.hash()))
    }

    /// Checks `header` as this one's child, by every rule but [`is_from_the_future`].
    pub fn child(&self, network: &Network, header: Header) -> Result<Self, HeaderError> {
        self.check_link(network, &header)?;
        let target = Target::of(header.theta_micro);
        if !target.is_met_by(header.hash()) {
            return Err(HeaderError::Work);
        }
        if network.checkpoints.get(&header.height).is_some_and(|&pinned| pinned != header.hash()) {
            return Err(HeaderError::Checkpoint(header.height));
        }
        let total_work = self.total_work.saturating_add(target.work());
        Ok(Self { header, total_work, parent_timestamp: self.header.timestamp })
    }

    /// The rules that a block's header and a share's have in common.
    pub(crate) fn check_link(&self, network: &Network, header: &HeaderFields) -> Result<(), HeaderError> {
        let (height, theta) = (self.height().next(), self.next_theta(network));
        if header.parent != self.hash() {
            Err(HeaderError::Parent)
        } else if header.height != height {
            Err(HeaderError::Height { expected: height, found: header.height })
        } else if header.theta_micro != theta {
            Err(HeaderError::Theta { expected: theta, found: header.theta_micro })
        } else if header.timestamp < self.header.timestamp {
            Err(HeaderError::Timestamp { parent: self.header.timestamp, found: header.timestamp })
        } else if header.mix_seed != self.next_mix_seed() {
            Err(HeaderError::MixSeed)
        } else {
            Ok(())
        }
    }

    /// The difficulty that a child must have.
    pub fn next_theta(&self, network: &Network) -> u64 {
        let Some(retarget) = network.retarget.filter(|_| self.height() >= Height(2)) else {
            return network.theta_micro;
        };
        let block_time = i128::from(retarget.block_time_ms);
        let took = self.header.timestamp.saturating_sub(self.parent_timestamp);
        let early = block_time - i128::from(took).min(MAX_SLOWNESS * block_time);
        let step = (early * 1_000_000).checked_div_euclid(retarget.window_ms.into()).unwrap_or(0);
        (i128::from(self.header.theta_micro) + step).max(network.theta_min.into()).min(MAX_THETA.into()) as u64
    }

    /// The fields of an empty child that lacks only its nonce, dated `now_ms` or as early as it may be.
    pub fn next_fields(&self, network: &Network, coinbase: Address, now_ms: u64) -> HeaderFields {
        HeaderFields {
            parent: self.hash(),
            height: self.height().next(),
            da_root: Hash::ZERO,
            proofs_root: Hash::ZERO,
            tx_root: Hash::ZERO,
            theta_micro: self.next_theta(network),
            mix_seed: self.next_mix_seed(),
            timestamp: now_ms.max(self.header.timestamp),
            coinbase,
            nonce: 0,
        }
    }

    fn next_mix_seed(&self) -> Hash {
        Hash::of_parts(&[&self.header.mix_seed.0, &self.hash().0])
    }
}
