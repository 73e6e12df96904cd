//! Difficulty, in integers only: which hashes meet a `thetaMicro`, and how much work that shows.

use animesh_wire::Hash;

/// The highest difficulty. A block's work then still leaves a `u128` room for 2^24 such blocks.
pub(crate) const MAX_THETA: u64 = 60_000_000;

const MICRO: u128 = 1_000_000;
/// ln 2, in millionths.
const LN_2: u64 = 693_147;
const SERIES_TERMS: u128 = 20;

/// An amount of proof of work: the hashes that it takes on average, times 2^16.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Work(pub u128);

impl Work {
    /// The sum, which no real chain can take to the limit.
    #[must_use]
    pub fn saturating_add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

/// The hashes that meet one difficulty: those below `mantissa × 2^(192 − halvings)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// Above 2^63, and at most 2^64.
    mantissa: u128,
    /// At most 86.
    halvings: u32,
}

impl Target {
    /// The target at `theta_micro`, or at the highest difficulty if it is above that.
    pub fn of(theta_micro: u64) -> Self {
        let theta = theta_micro.min(MAX_THETA);
        let remainder = u128::from(theta % LN_2);
        // The series of e^-x. Its terms fall, so no partial sum is negative.
        let (mut mantissa, mut term) = (1 << 64, 1 << 64);
        for i in 1..=SERIES_TERMS {
            term = term * remainder / (MICRO * i);
            mantissa = if i % 2 == 1 { mantissa - term } else { mantissa + term };
        }
        Self { mantissa, halvings: (theta / LN_2) as u32 }
    }

    /// Whether `hash`, as a big-endian number, is below the target.
    pub fn is_met_by(&self, hash: Hash) -> bool {
        hash <= self.highest_hash()
    }

    /// The highest hash that meets the target. (The target itself is one more, and 2^256 at difficulty 0.)
    pub fn highest_hash(&self) -> Hash {
        let (top, shift) = (self.mantissa - 1, 192 - self.halvings);
        let (high, low) = match shift.checked_sub(128) {
            Some(above) => (top << above | ((1 << above) - 1), u128::MAX),
            None => (top >> (128 - shift), top << shift | ((1 << shift) - 1)),
        };
        let mut bytes = [0; 32];
        bytes[..16].copy_from_slice(&high.to_be_bytes());
        bytes[16..].copy_from_slice(&low.to_be_bytes());
        Hash(bytes)
    }

    /// What a block at this target adds to its chain.
    pub fn work(&self) -> Work {
        Work(((1 << 80) / self.mantissa) << self.halvings)
    }
}
