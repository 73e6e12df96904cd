//! Hash shares: near misses at a block, each paid at most once on any one chain.
//!
//! A share's body must be exactly a header's hashed bytes, so one nullifier has one envelope and one id. That lets a
//! block's `proofids` stand for the nullifiers that it has included.

use std::collections::VecDeque;

use animesh_wire::{Address, Hash, Header, HeaderFields, Share};

use super::header::is_from_the_future;
use crate::{FullBlock, HeaderError, HeaderInfo, Network, Rejection, Target};

/// A share's parent is one of this many latest blocks.
pub const SHARE_WINDOW: u64 = 8;

/// The target for shares that miss a block of difficulty `theta_micro`.
pub(crate) fn share_target(network: &Network, theta_micro: u64) -> Target {
    Target::of(theta_micro.saturating_sub(network.share_gap))
}

/// The header in a hash share, which has the work that it claims.
pub(crate) fn share_header(network: &Network, share: &Share) -> Result<Header, Rejection> {
    let header = Header::from_cbor(share.body()).map_err(|_| Rejection::ShareBody)?;
    if header.hashed_bytes() != share.body() {
        Err(Rejection::ShareBody)
    } else if share.nullifier() != header.hash().0 {
        Err(Rejection::Nullifier)
    } else if !share_target(network, header.theta_micro).is_met_by(header.hash()) {
        Err(HeaderError::Work.into())
    } else {
        Ok(header)
    }
}

/// The last blocks of one chain: all that it takes to judge the shares of the next.
#[derive(Clone, Debug, Default)]
pub(crate) struct Recent {
    /// Oldest first, each with its `proofids` sorted.
    blocks: VecDeque<(HeaderInfo, Vec<Hash>)>,
}

impl Recent {
    pub(crate) fn push(&mut self, info: HeaderInfo, proofids: &[Hash]) {
        if self.blocks.len() as u64 == SHARE_WINDOW {
            self.blocks.pop_front();
        }
        let mut proofids = proofids.to_vec();
        proofids.sort_unstable();
        self.blocks.push_back((info, proofids));
    }

    /// The share's parent, if the next block can still pay it.
    pub(crate) fn check_unpaid(&self, id: Hash, share: &Header) -> Result<&HeaderInfo, Rejection> {
        if self.blocks.iter().any(|(info, paid)| info.hash() == share.hash() || paid.binary_search(&id).is_ok()) {
            return Err(Rejection::SharePaid);
        }
        self.blocks.iter().map(|(info, _)| info).find(|info| info.hash() == share.parent).ok_or(Rejection::ShareParent)
    }

    /// Whether a block on this chain may include the share, time aside.
    pub(crate) fn check(&self, network: &Network, id: Hash, share: &Header) -> Result<(), Rejection> {
        Ok(self.check_unpaid(id, share)?.check_link(network, share)?)
    }

    /// Checks the shares of the next block, and says whom each pays.
    pub(crate) fn payees(&self, network: &Network, block: &FullBlock) -> Result<Vec<Address>, Rejection> {
        let payee = |share: &Share| {
            let header = share_header(network, share)?;
            self.check(network, share.id(), &header)?;
            if is_in_time(&header, block.header()) { Ok(header.coinbase) } else { Err(Rejection::ShareTime) }
        };
        let in_share = |share: &Share, rule| Rejection::InShare { id: share.id(), rule: Box::new(rule) };
        block.shares.iter().map(|share| payee(share).map_err(|rule| in_share(share, rule))).collect()
    }
}

pub(crate) fn is_in_time(share: &HeaderFields, block: &HeaderFields) -> bool {
    !is_from_the_future(share, block.timestamp)
}
